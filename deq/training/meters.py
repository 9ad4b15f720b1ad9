"""Means, timings and memory that never make a step wait for the device."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from deq.training.collectives import gather_objects

_MOST_KEPT = 256
"""Figures of one name are added up once there are this many."""


class AverageMeters:
    """Means by name, over all ranks. The ranks needn't have seen the same names."""

    def __init__(self, finite_only: bool = False) -> None:
        self._finite_only = finite_only
        self._totals: dict[str, tuple[Any, Any]] = {}
        self._kept: dict[str, list[Tensor]] = {}

    def add(self, name: str, figure: Tensor, weight: Tensor | int | None = None) -> None:
        """Without a `weight` the figure is only kept, which launches no kernel."""
        self._totals.setdefault(name, (0, 0))
        if weight is not None:
            self._add(name, figure.detach(), weight)
            return
        self._kept.setdefault(name, []).append(figure.detach().reshape(-1))
        if len(self._kept[name]) >= _MOST_KEPT:
            self._add(name, torch.cat(self._kept.pop(name)), 1)

    def _add(self, name: str, figure: Tensor, weight: Tensor | int) -> None:
        value, count = figure.float(), figure.numel()
        if self._finite_only:
            value, count = value.nan_to_num(0, 0, 0), value.isfinite().sum()  # type: ignore[assignment]
        total, counted = self._totals[name]
        self._totals[name] = total + weight * value.sum(), counted + weight * count

    def compute_and_reset(self) -> dict[str, float]:
        """The means so far. All ranks must call it."""
        for name in list(self._kept):
            self._add(name, torch.cat(self._kept.pop(name)), 1)
        own = {name: (float(total), float(count)) for name, (total, count) in self._totals.items()}
        self._totals, ranks, means = {}, gather_objects(own), {}
        for name in dict.fromkeys(name for rank in ranks for name in rank):
            total, count = map(sum, zip(*(rank[name] for rank in ranks if name in rank)))
            means[name] = total / count if count else math.nan
        return means


class PhaseTimer:
    """Times the phases of a step, with events on a GPU."""

    def __init__(self) -> None:
        self._marks: list[tuple[str | None, Any]] = []

    def mark(self, device: torch.device, ended: str | None = None) -> None:
        """Note the time. `ended` names the phase since the last mark."""
        now: Any = perf_counter()
        if device.type == "cuda":
            now = torch.cuda.Event(enable_timing=True)
            now.record()
        self._marks.append((ended, now))

    def compute_and_reset(self) -> dict[str, float]:
        """The seconds spent in each phase since the last call."""
        totals: dict[str, float] = {}
        for (_, start), (name, end) in zip(self._marks, self._marks[1:]):
            if name is not None:
                if not isinstance(end, float):
                    end.synchronize()
                seconds = end - start if isinstance(end, float) else start.elapsed_time(end) / 1e3
                totals[name] = totals.get(name, 0.0) + seconds
        self._marks = self._marks[-1:]
        return totals


def peak_memory(device: torch.device) -> float:
    """In MiB: of a GPU's tensors, or of the whole process on a CPU. NaN where that isn't known."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    with suppress(OSError):  # Only Linux has it.
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) / 2**10
    return math.nan


def reset_peak_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
