"""A task's figures over many batches, without Lightning."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from deq._core.trees import tensors
from deq.models.layers import find_layers, unrolled_steps
from deq.training.collectives import gather_objects
from deq.training.meters import AverageMeters
from deq.training.solves import SolveRecorder
from deq.training.tasks.base import Task
from deq.training.thinking import Thinking, on_copies


class Evaluator:
    """The loss, the task's metrics and the solves' statistics, over all batches and ranks. Those at
    a further budget have its label after their name, as in `top1/steps_16`."""

    def __init__(self, task: Task, device: torch.device, thinking: Thinking | None = None) -> None:
        self._task, self._thinking, self._samples = task, thinking or Thinking(), 0
        self._scores = {budget: _Scores(task, device) for budget in (None, *self._thinking.budgets)}

    def update(self, model: nn.Module, batch: Any) -> Tensor | None:
        """Run the model, and return the batch's loss."""
        if isinstance(batch, tuple | list) and not batch:  # This rank has had all its samples.
            return None
        inputs, target = self._task.unpack(batch)
        if not (size := batch_size(inputs, target)):  # its images were all unreadable
            return None
        self._samples += size
        losses = [self._update(model, *part) for part in self._task.parts(inputs, target)]
        return losses[0] if len(losses) == 1 else torch.stack(losses).mean()

    def _update(self, model: nn.Module, inputs: Any, target: Any) -> Tensor:
        size, usual = batch_size(inputs, target), self._scores[None]
        if self._thinking.is_plain or unrolled_steps(model) is not None:
            self._scores = {None: usual}  # The warm-up has one depth.
            with SolveRecorder(model) as recorder:
                output = self._task(model, inputs)
            return usual.add(output, target, size, recorder.take_figures())
        layers = list(find_layers(model).values())
        answers = self._thinking.answers(on_copies(partial(self._task, model), inputs), layers)
        losses = {}
        for budget, (output, *figures) in answers.items():
            named = zip(("residual", "steps", "converged"), figures)
            losses[budget] = self._scores[budget].add(output, target, size, named)
        return losses[None]

    def compute(self) -> dict[str, float]:
        """The figures, with the count of `samples`. All ranks must call it."""
        ranks = gather_objects((self._samples, len(self._scores)))
        if not (samples := sum(count for count, _ in ranks)):
            return {"samples": 0}
        figures: dict[str, float] = {}
        for budget, scores in list(self._scores.items())[: min(kept for _, kept in ranks)]:
            suffix = "" if budget is None else f"/{self._thinking.label(budget)}"
            figures |= {name + suffix: value for name, value in scores.compute().items()}
        return figures | {"samples": samples}


class _Scores:
    """The figures at one budget."""

    def __init__(self, task: Task, device: torch.device) -> None:
        self._task, self._metrics = task, task.metrics.clone().to(device)
        self._losses, self._solves = AverageMeters(), AverageMeters()

    def add(
        self, output: Any, target: Any, size: int, solves: Iterable[tuple[str, Tensor]]
    ) -> Tensor:
        loss = self._task.loss(output, target)
        if (weight := self._task.loss_weight(target)) is None:
            self._losses.add("loss", loss, size)
        else:  # A batch whose labels are all ignored has a NaN for its mean.
            self._losses.add("loss", torch.where(weight > 0, loss, 0), weight)
        self._metrics.update(output, target)
        for name, figure in solves:
            self._solves.add(name, figure)
        return loss

    def compute(self) -> dict[str, float]:
        scores = {name: float(value) for name, value in scalars(self._metrics.compute()).items()}
        figures = self._losses.compute_and_reset() | scores | self._solves.compute_and_reset()
        return figures | scores  # A metric keeps its name, even if a solve's figure has it too.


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
