"""Means and timings that never make a step wait for the device."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import SumMetric

from deq.data.dataset import IGNORE_INDEX


class AverageMeters(nn.Module):
    """Means by name, over all ranks. Figures that are not finite count for nothing."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        # Not MeanMetric: it either waits for the device to look for NaN, or ignores weights.
        self.sums, self.counts = (
            nn.ModuleDict({name: SumMetric(nan_strategy="disable") for name in names})
            for _ in range(2)
        )

    def add(self, figures: Mapping[str, Tensor], counted: Tensor | None = None) -> None:
        for name, figure in figures.items():
            value = figure.detach().float()
            valid = value.isfinite() if counted is None else value.isfinite() & counted
            self._metrics(name)[0].update(torch.where(valid, value, 0))
            self._metrics(name)[1].update(valid.float())

    def compute_and_reset(self) -> dict[str, float]:
        """The means so far, leaving out those without a figure. All ranks must call it."""
        means = {}
        for name in self.sums:
            total, count = map(_compute_and_reset, self._metrics(name))
            if count:
                means[name] = total / count
        return means

    def count(self, name: str) -> int:
        """How many figures a mean has so far. All ranks must call it."""
        return round(float(self._metrics(name)[1].compute()))

    def _metrics(self, name: str) -> tuple[Any, Any]:
        return self.sums[name], self.counts[name]


def _compute_and_reset(metric: SumMetric) -> float:
    metric.update(0.0)  # compute() warns about a metric that has seen nothing
    total = float(metric.compute())
    metric.reset()
    return total


def scores(logits: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Each image's loss, and whether its label is the first guess or among the first five."""
    logits = logits.detach().float()
    hits = logits.topk(min(5, logits.shape[1]), dim=1).indices == labels[:, None]
    hits = hits & logits.isfinite().all(dim=1, keepdim=True)
    loss = nn.functional.cross_entropy(logits, labels, reduction="none", ignore_index=IGNORE_INDEX)
    return {"loss": loss, "top1": hits[:, 0], "top5": hits.any(dim=1)}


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
