"""Try the settings that only a device can choose between, and find the batch that fits each."""

from __future__ import annotations

import copy
import dataclasses
import gc
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch

from deq.check.report import describe
from deq.check.steps import Speed, time_steps
from deq.config.schema import Config
from deq.models.config import MDEQConfig
from deq.training.errors import lacks_memory
from deq.training.hardware import has_bf16, resolve_precision
from deq.training.plan import Plan

_MEMORY_SHARE = 0.9
"""The rest is left for NCCL's buffers, and for the fragments that a long run leaves."""
_WORTHWHILE = 1.05
"""A few steps can't show a smaller gain than this."""


@dataclass(frozen=True)
class Choice:
    """One value for each of the settings."""

    precision: str
    channels_last: bool | None
    """`None` for a model that has no such setting."""
    compile: bool
    device_batch_size: int
    cuda_graph: bool = False

    def applied(self, config: Config) -> Config:
        config = copy.deepcopy(config)
        config.trainer.precision = self.precision  # type: ignore[assignment]
        config.deq.compile, config.data.device_batch_size = self.compile, self.device_batch_size
        config.deq.cuda_graph = self.cuda_graph
        if isinstance(config.model, MDEQConfig) and self.channels_last is not None:
            config.model = dataclasses.replace(config.model, channels_last=self.channels_last)
        return config

    def flags(self, config: Config) -> list[str]:
        values = {
            "trainer.precision": self.precision,
            "data.device_batch_size": self.device_batch_size,
        }
        if self.channels_last is not None:
            values["model.channels_last"] = self.channels_last
        if config.deq.compile:
            values["deq.compile"] = self.compile
        if config.deq.cuda_graph or self.cuda_graph:
            values["deq.cuda_graph"] = self.cuda_graph
        return [f"--{key}={str(value).lower()}" for key, value in values.items()]


@dataclass
class Trial:
    """A choice with its speed, or with the error that it gave."""

    choice: Choice
    speed: Speed | None = None
    error: Exception | None = None


def precisions(config: Config, cuda: bool) -> list[str]:
    """The run's own precision, and then the others that the hardware has."""
    others = ["32-true", *["16-mixed"] * cuda, *["bf16-mixed"] * has_bf16(cuda)]
    return list(dict.fromkeys([resolve_precision(config.trainer.precision, cuda), *others]))


class Tuner:
    """Runs trials on one device, with its share of the batch. It needs no other rank."""

    def __init__(self, config: Config, plan: Plan, device: torch.device) -> None:
        self._config, self._plan, self._device = copy.deepcopy(config), plan, device
        self.share = self._config.data.batch_size = plan.batch // plan.world
        self.trials: list[Trial] = []

    def choices(self) -> list[Choice]:
        """Each precision in each layout, uncompiled. The first is the config's own."""
        model = self._config.model
        own = model.channels_last if isinstance(model, MDEQConfig) else None
        if isinstance(model, MDEQConfig) and own is None:
            own = self._device.type == "cpu"
        layouts = (None,) if own is None else (own, not own)
        return [
            Choice(precision, layout, False, self._plan.device_batch)
            for precision in precisions(self._config, self._device.type == "cuda")
            for layout in layouts
        ]

    def attempt(self, choice: Choice) -> Trial:
        """Time `choice` with the largest batch that fits."""
        for size in self._sizes():
            trial = Trial(dataclasses.replace(choice, device_batch_size=size))
            with self._spare_memory(), tempfile.TemporaryDirectory(prefix="deq-") as folder:
                try:
                    config = trial.choice.applied(self._config)
                    trial.speed = time_steps(config, Path(folder, "run"), self._device.index or 0)
                except Exception as error:  # Without its frames, which hold the device's memory.
                    trial.error = _without_frames(error)
            if trial.error is None or not lacks_memory(trial.error):
                break
        self.trials.append(trial)
        return trial

    def best(self) -> Trial:
        """The fastest trial, unless it is hardly faster than the first that worked."""
        working = [trial for trial in self.trials if trial.speed]
        fastest = max(working, key=self.images_a_second)
        gain = self.images_a_second(fastest) / self.images_a_second(working[0])
        return fastest if gain > _WORTHWHILE else working[0]

    def images_a_second(self, trial: Trial) -> float:
        """Over the whole run, on this device."""
        assert trial.speed is not None
        images = self._planned(trial.choice.device_batch_size).batch
        return images / trial.speed.seconds(self._plan.warmup / self._plan.steps)

    def table(self) -> list[dict[str, object]]:
        return [
            dataclasses.asdict(trial.choice)
            | {"images_a_second": trial.speed and self.images_a_second(trial)}
            | {"failure": trial.error and describe(trial.error)}
            for trial in self.trials
        ]

    def _planned(self, size: int) -> Plan:
        config = copy.deepcopy(self._config)
        config.data.device_batch_size = size
        return Plan(config, self._plan.images)

    def _sizes(self) -> list[int]:
        """The device batches to try, largest first. They divide the device's share, so that the
        batch stays the same. A CPU has no limit to try, since the system would kill the process."""
        if self._device.type != "cuda" or self._config.trainer.accumulate_grad_batches:
            return [self._plan.device_batch]
        pairs = self._config.data.mixup or self._config.data.cutmix
        sizes = [size for size in range(self.share, 0, -1) if self.share % size == 0]
        return [size for size in sizes if not (pairs and size % 2)]

    @contextmanager
    def _spare_memory(self) -> Iterator[None]:
        cuda = self._device.type == "cuda"
        if cuda:
            torch.cuda.set_per_process_memory_fraction(_MEMORY_SHARE, self._device)
        try:
            yield
        finally:
            gc.collect()
            if cuda:
                torch.cuda.empty_cache()
                torch.cuda.set_per_process_memory_fraction(1.0, self._device)


def _without_frames(error: Exception) -> Exception:
    error.add_note("".join(traceback.format_tb(error.__traceback__)))
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)
