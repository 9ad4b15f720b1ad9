"""Real training steps, through the code that a run uses: timed, or stopped and resumed."""

from __future__ import annotations

import copy
import statistics
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import pytorch_lightning as pl
import torch

from deq.check.report import CheckFailed, Interrupted
from deq.checkpoint.format import read_checkpoint
from deq.config.build import budget_schedule
from deq.config.schema import Config
from deq.training.callbacks.progress_bar import ProgressLines
from deq.training.collectives import gather_objects
from deq.training.fit import prepare
from deq.training.job import Job
from deq.training.loop import ends_step, scaler
from deq.training.signals import restoring_handlers

PHASE_STEPS = 5
"""The steps to take in the warm-up, and after it."""
_UNTIMED = 2  # In these, cuDNN tries its kernels, and a CUDA graph is captured and checked.


@dataclass
class Speed:
    """Seconds a step in each phase, and the solver's steps in a solve."""

    warm_up: float
    equilibrium: float
    solver_steps: float | None

    def seconds(self, warm_up_share: float) -> float:
        """For a mean step of a run that spends this share of its steps in the warm-up."""
        return warm_up_share * self.warm_up + (1 - warm_up_share) * self.equilibrium


class _Enough(BaseException):
    """It is no error, after which the run would be saved."""


class _Stopwatch(pl.Callback):
    """Times each step, and ends the run before it would validate or save."""

    def __init__(self) -> None:
        self.seconds: dict[bool, list[float]] = {True: [], False: []}
        self.solver_steps: list[float] = []
        self._last = perf_counter()

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        if not ends_step(trainer, index):
            return
        if module.on_gpu:
            torch.cuda.synchronize(module.device)
        self.seconds[module.warming_up].append(perf_counter() - self._last)
        if module.graphs is not None and module.graphs.failure:
            raise CheckFailed(module.graphs.failure, "train without --deq.cuda_graph")
        if "train/steps" in trainer.callback_metrics:
            self.solver_steps.append(float(trainer.callback_metrics["train/steps"]))
        if trainer.global_step == trainer.max_steps:
            raise _Enough
        self._last = perf_counter()


def start_with_low_loss_scale(trainer: pl.Trainer) -> None:
    """In fp16 a run skips its first steps, until its loss scale has come down. Here those would be
    all the steps that there are."""
    if (found := scaler(trainer)) is not None:
        found.load_state_dict(found.state_dict() | {"scale": 64.0})


def _job(config: Config, folder: Path, phase_steps: int, device: int | None = None) -> Job:
    """A run with this many steps in each phase that the config has."""
    config = copy.deepcopy(config)
    warm_up = phase_steps if config.deq.warmup_steps and config.deq.warmup_share else 0
    config.deq.warmup_steps, config.deq.warmup_share = warm_up, 1.0
    trainer, run = config.trainer, config.run
    trainer.max_epochs = trainer.max_steps = warm_up + phase_steps  # A user's data may be small.
    trainer.check_val_every_n_epoch = trainer.max_epochs
    trainer.limit_train_batches, trainer.limit_val_batches = None, 1
    trainer.enable_progress_bar = False
    run.root, run.name, run.max_bad_steps = str(folder.parent), folder.name, 2
    job = prepare(config, "check", only_device=device)
    start_with_low_loss_scale(job.trainer)
    callbacks = job.trainer.callbacks  # type: ignore[attr-defined]
    callbacks[:] = [each for each in callbacks if not isinstance(each, ProgressLines)]
    return job


def _run(job: Job) -> None:
    with restoring_handlers():
        _, code = job.run()
    if code:  # The run took a signal for itself.
        raise Interrupted(code)


def own_data_sizes(config: Config, folder: Path, device: int) -> tuple[int, int]:
    """The samples in one device's step, and in an epoch. The user's loader decides those."""
    plan = _job(config, folder, 1, device).module.plan
    return plan.batch, plan.images


def time_steps(config: Config, folder: Path, device: int | None = None) -> Speed:
    """Train on all ranks, or on this `device` alone."""
    config = copy.deepcopy(config)
    if (budgets := budget_schedule(config.deq)) is not None:
        # The middle budget alone, since each one is compiled or captured apart.
        config.deq.train_steps, config.deq.budget_schedule = -(-sum(budgets(0.0)) // 2), ()
    job, stopwatch = _job(config, folder, PHASE_STEPS, device), _Stopwatch()
    job.trainer.callbacks.append(stopwatch)  # type: ignore[attr-defined]
    with suppress(_Enough):
        _run(job)
    warm_up, equilibrium = (stopwatch.seconds[phase][_UNTIMED:] for phase in (True, False))
    return Speed(
        statistics.median(warm_up or [0.0]),
        statistics.median(equilibrium),
        statistics.mean(stopwatch.solver_steps) if stopwatch.solver_steps else None,
    )


class _Witness(pl.Callback):
    """Notes the step and the weights that a run begins with."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.step, self.weights = trainer.global_step, _weights(module)


def _weights(module: Any) -> torch.Tensor:
    return torch.cat([p.detach().cpu().flatten() for p in module.model.parameters()])


def stop_and_resume(config: Config, folder: Path) -> str:
    """Stop a run after its first step, and take it to its end from the checkpoint."""
    hurried = copy.deepcopy(config)
    hurried.run.max_minutes = 1e-9
    _run(first := _job(hurried, folder, 2))
    saved = _weights(first.module)
    del first
    second, witness = _job(config, folder, 2), _Witness()
    second.trainer.callbacks.insert(0, witness)  # type: ignore[attr-defined]
    _run(second)
    reached = read_checkpoint(folder)["training"]["progress"]["step"]
    resumed = witness.step == 1 and witness.weights.equal(saved)
    resumed = resumed and reached == second.module.plan.steps
    ranks = gather_objects((resumed, _weights(second.module).double().sum().item()))
    if not all(resumed for resumed, _ in ranks):
        raise CheckFailed(
            "the run did not go on from the step and the weights that it had saved",
            "pass --run.root with a folder on another file system, which all nodes share",
        )
    if len({total for _, total in ranks}) > 1:
        raise CheckFailed(
            "the ranks ended with different weights",
            "use one kind of device and one image on all nodes; if they do, report this with "
            "the output of --json",
        )
    return f"A run was saved at step 1, resumed, and validated at step {reached}."
