"""All the checks, in an order that keeps one rank's failure from hanging the others.

Each rank first checks and times its own device. Only then do the ranks meet, share their failures,
and, if there are none, train together.
"""

from __future__ import annotations

import atexit
import dataclasses
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import pytorch_lightning as pl

from deq.check import gradients, machine, steps
from deq.check.made_up import training_images, with_made_up_data
from deq.check.report import CheckFailed, Interrupted, Report, describe
from deq.check.tuning import Choice, Trial, Tuner, precisions
from deq.config.schema import Config
from deq.options import parse
from deq.training import hardware
from deq.training.collectives import gather_objects
from deq.training.distributed import close_gloo
from deq.training.errors import lacks_memory
from deq.training.loggers import require_clients
from deq.training.plan import Plan

_REPORT_IT = "mend what the message names. If it names nothing, report it with the output of --json"
_ADVICE = {
    "device": "see that nvidia-smi works here, that no other job has taken the GPU, and that the "
    "job has one task for each GPU",
    "compile": "compiling needs gcc, g++, Python's headers and a writable TMPDIR; provide them, or "
    "train without --deq.compile",
    "graph": "change what the message names, or train without --deq.cuda_graph",
    "ranks": "see that every task started, and that the nodes reach MASTER_ADDR. NCCL_DEBUG=INFO "
    "shows more, and NCCL_SOCKET_IFNAME or GLOO_SOCKET_IFNAME chooses the network",
}
_UNKNOWN_SET = 10**6


class Suite:
    """The checks for one config. `images` is the size of the real training set."""

    _trainer: pl.Trainer
    _tuner: Tuner

    def __init__(self, config: Config, images: int | None) -> None:
        self._config, self._images = config, images or training_images(config.data)
        self._stated_images, self.report = images, Report()
        self.speaks = True
        """Whether this rank is to print the report: it is the first, or it has met no other."""

    def run(self) -> Report:
        try:
            return self._run()
        except Interrupted:
            if hasattr(self, "_trainer") and (launcher := self._trainer.strategy.launcher):
                launcher.kill(signal.SIGTERM)  # the ranks that this process has started
            raise

    def _run(self) -> Report:
        report = self.report
        if not self._attempt("device", self._check_device):
            report.skip("It needs the device.", "gradients", "training", "folder", "resume")
        else:
            self._attempt("gradients", self._check_gradients)
            with tempfile.TemporaryDirectory(prefix="deq-") as folder:
                trained = self._attempt("training", lambda: self._check_training(Path(folder)))
                if trained and self._config.deq.compile:
                    self._attempt("compile", self._check_compiling)
                if trained and self._config.deq.cuda_graph:
                    self._attempt("graph", self._check_graph)
                elif trained and self._can_capture():  # Nobody asked for it, so it may fail.
                    self._try_graph()
                self._check_together()
        report.machine["builds"] = machine.builds()
        return report

    def _attempt(self, name: str, check: Callable[[], str]) -> bool:
        if self.speaks and name != "device":
            print(f"Checking: {name}", file=sys.stderr, flush=True)
        return self.report.attempt(name, check, _ADVICE.get(name, _REPORT_IT))

    def _check_device(self) -> str:
        settings, described = self._config.trainer, self.report.machine
        described["device"] = "none that can be used"
        cuda = machine.find_gpu(settings)
        described["device"] = machine.describe_device(cuda)
        described["precision"] = hardware.resolve_precision(settings.precision, cuda)
        self._trainer = trainer = machine.start_ranks(settings, cuda)
        self._device = trainer.strategy.root_device
        described["ranks"] = f"{trainer.world_size} on {trainer.num_nodes} node(s)"
        hardware.use_prebuilt_kernels()
        seen = machine.run_kernels(self._device)
        self.speaks = trainer.is_global_zero
        return seen

    def _check_gradients(self) -> str:
        kinds = precisions(self._config, self._device.type == "cuda")
        return gradients.compare(self._device, kinds, self.report.gradient_errors)

    def _check_training(self, folder: Path) -> str:
        require_clients(self._config)
        if self._config.data.class_path:
            self._measure_own_data(folder)
        self._plan = plan = self._planned(self._config)
        self._made_up = with_made_up_data(self._config, folder, 2 * steps.PHASE_STEPS * plan.batch)
        self._made_up.data.batch_size = plan.batch
        self._tuner = tuner = Tuner(self._made_up, plan, self._device)
        first, *others = tuner.choices()
        own = tuner.attempt(first)
        for choice in others:
            tuner.attempt(choice)
        self._recommend()
        if own.error and not lacks_memory(own.error) and self.report.flags:
            cause = describe(own.error).partition(". Checkpoints")[0]
            raise CheckFailed(
                f"with the recipe's own settings: {cause}", "train with the flags below, which work"
            )
        _raise_for(own)
        if (fits := own.choice.device_batch_size) < plan.device_batch:
            raise CheckFailed(
                f"{plan.device_batch} samples don't fit on the device at once, but {fits} do",
                "train with the flags below",
            )
        phases = "in the warm-up and after it" if plan.warmup else "with no warm-up"
        limit = f" It fits {fits} of its {tuner.share} samples at once." * (
            self._device.type == "cuda"
        )
        notes = "".join(f" {note}" for note in plan.notes if note.startswith("The batch"))
        data = self._config.data.class_path or "made-up images"
        return f"The device took steps on {data}, {phases}.{limit}{notes}"

    def _measure_own_data(self, folder: Path) -> None:
        world, alone = self._trainer.world_size, with_made_up_data(self._config, folder, 0)
        alone.data.batch_size = max(round(alone.data.batch_size / world), 1)
        share, samples = steps.own_data_sizes(alone, folder / "run", self._device.index or 0)
        self._config.data.batch_size = share * world
        self._images = self._stated_images or max(samples, share * world)

    def _check_compiling(self) -> str:
        trial = self._tuner.attempt(dataclasses.replace(self._tuner.best().choice, compile=True))
        self._recommend()
        _raise_for(trial)
        return "The compiled model took steps."

    def _check_graph(self) -> str:
        _raise_for(self._try_graph())
        return "The step was captured in a CUDA graph, and its replays match eager steps."

    def _try_graph(self) -> Trial:
        best = self._tuner.best().choice
        trial = self._tuner.attempt(dataclasses.replace(best, compile=False, cuda_graph=True))
        self._recommend()
        return trial

    def _can_capture(self) -> bool:
        config = self._config
        if self._device.type != "cuda" or config.deq.compile or config.trainer.sync_batchnorm:
            return False
        has_tolerance = config.solver is not None and parse(config.solver).stops_early
        return config.deq.train_steps is not None or not has_tolerance

    def _planned(self, config: Config) -> Plan:
        return Plan(config, self._images or _UNKNOWN_SET, self._trainer.world_size)

    def _recommend(self) -> None:
        tuner, report = self._tuner, self.report
        report.timings = tuner.table()
        if any(trial.speed for trial in tuner.trials):
            self._choice = (best := tuner.best()).choice
            report.flags = self._flags(best.choice)
            if best.speed and self._trainer.world_size == 1:
                self._estimate(best.speed)

    def _flags(self, choice: Choice) -> list[str]:
        # Where the batch had to be rounded, another device batch might round it differently.
        rounded = self._plan.batch != self._config.data.batch_size
        return choice.flags(self._config) + [f"--data.batch_size={self._plan.batch}"] * rounded

    def _estimate(self, speed: steps.Speed) -> None:
        plan = self._plan
        seconds = speed.seconds(plan.warmup / plan.steps)
        self.report.estimate = {
            "images_a_second": plan.batch / seconds,
            "solver_steps": speed.solver_steps,
            "images": self._images,
            "hours": self._images and plan.steps * seconds / 3600,
        }

    def _check_together(self) -> None:
        report, trainer = self.report, self._trainer
        if trainer.world_size > 1:
            self._attempt("ranks", lambda: machine.meet(trainer))
            if report.checks[-1].traceback:  # Unlike after a wrong sum, the ranks can't talk.
                self.speaks = True
                report.skip("It needs the ranks.", "folder", "resume")
                return
        root = Path(self._config.run.root).expanduser().absolute()
        with machine.scratch_folder(root, trainer.is_global_zero) as (folder, failure):
            self._attempt("folder", lambda: machine.check_folder(folder, failure))
            report.take_failures(gather_objects(report.checks))
            if folder is None or not report.ok:
                report.skip("It needs the checks before it to pass.", "resume")
            elif not self._attempt("resume", lambda: self._check_resuming(folder)):
                # After an error, the other ranks may be stuck in a collective.
                self.speaks = self.speaks or bool(report.checks[-1].traceback)
        if not report.checks[-1].traceback:
            atexit.register(close_gloo)

    def _check_resuming(self, folder: Path) -> str:
        choices = gather_objects(self._choice)
        fits = min(choice.device_batch_size for choice in choices)
        choice = dataclasses.replace(choices[0], device_batch_size=fits)
        self.report.flags, config = self._flags(choice), choice.applied(self._made_up)
        if len(choices) > 1:
            self._estimate(steps.time_steps(config, folder / "timed"))
        return steps.stop_and_resume(config, folder / "resumed")


def _raise_for(trial: Trial) -> None:
    if trial.error is not None and lacks_memory(trial.error):
        raise CheckFailed(
            f"not even {trial.choice.device_batch_size} image(s) fit on the device",
            "see whether another job is using the GPU. If not, lower deq.warmup_depth or "
            "data.image_size, unset trainer.accumulate_grad_batches, or take a smaller model",
        )
    if trial.error is not None and "DataLoader worker" in str(trial.error):
        raise CheckFailed(
            describe(trial.error),
            "a loading process that was killed needs more shared memory (--ipc host in Docker), "
            "or --data.workers 0",
        )
    if trial.error is not None:
        raise trial.error
