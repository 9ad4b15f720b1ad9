"""A task's figures over many batches, without Lightning."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from deq._core.trees import tensors
from deq.training.collectives import gather_objects
from deq.training.meters import AverageMeters
from deq.training.solves import SolveRecorder
from deq.training.tasks.base import Task


class Evaluator:
    """The loss, the task's metrics and the solves' statistics, over all batches and ranks."""

    def __init__(self, task: Task, device: torch.device) -> None:
        self._task, self._metrics = task, task.metrics.clone().to(device)
        self._losses, self._solves, self._samples = AverageMeters(), AverageMeters(), 0

    def update(self, model: nn.Module, batch: Any) -> Tensor | None:
        """Run the model, and return the batch's loss."""
        inputs, target = self._task.unpack(batch)
        if not (size := batch_size(inputs, target)):  # its images were all unreadable
            return None
        self._samples += size
        losses = [self._update(model, *part) for part in self._task.parts(inputs, target)]
        return losses[0] if len(losses) == 1 else torch.stack(losses).mean()

    def _update(self, model: nn.Module, inputs: Any, target: Any) -> Tensor:
        with SolveRecorder(model) as recorder:
            output = self._task(model, inputs)
        loss = self._task.loss(output, target)
        if (weight := self._task.loss_weight(target)) is None:
            self._losses.add("loss", loss, batch_size(inputs, target))
        else:  # A batch whose labels are all ignored has a NaN for its mean.
            self._losses.add("loss", torch.where(weight > 0, loss, 0), weight)
        self._metrics.update(output, target)
        for name, figure in recorder.take_figures():
            self._solves.add(name, figure)
        return loss

    def compute(self) -> dict[str, float]:
        """The figures, with the count of `samples`. All ranks must call it."""
        if not (samples := sum(gather_objects(self._samples))):
            return {"samples": 0}
        scores = {name: float(value) for name, value in scalars(self._metrics.compute()).items()}
        figures = self._losses.compute_and_reset() | scores | self._solves.compute_and_reset()
        # A metric keeps its name, even if the solves have a figure of that name.
        return figures | scores | {"samples": samples}


def batch_size(inputs: Any, target: Any) -> int:
    """The length of the first tensor that has one, in the target or else the input."""
    return next((len(tensor) for tensor in tensors((target, inputs)) if tensor.ndim), 1)


def scalars(results: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Metrics' results as single numbers. One with a value for each class becomes `name/0`, ..."""
    found = {}
    for name, value in results.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"the metric {name} must give a tensor, got {type(value).__name__}")
        value = value if value.is_floating_point() else value.float()
        if value.numel() == 1:
            found[name] = value.reshape(())
        else:
            found |= {f"{name}/{index}": item for index, item in enumerate(value.flatten())}
    return found


def rounded(figure: Any) -> float:
    """Without the noise that float32 adds when it is printed: 0.8064, not 0.80640000104."""
    return float(f"{float(figure):.7g}")
