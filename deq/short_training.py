"""Training with few evaluations: the losses that keep the model an equilibrium, and a schedule."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from deq._core.checks import check_number, step_range
from deq._core.execution import Execution
from deq._core.state import Layout
from deq.solution import Solution, for_losses


def residual_loss(solution: Solution) -> Tensor:
    """The batch mean of `‖f(z) − z‖² / ‖f(z)‖²`, from the solve's last differentiable evaluation.

    Added to the loss, it makes a model converge within the few steps that it is trained with. It
    costs no call of the cell. With `Phantom` and `Unrolled` its gradient also passes through the
    steps that led to `z`, which works best. The other methods hold `z` constant.

    Examples:
        >>> import deq, torch
        >>> backward = deq.Phantom(steps=2, damping=1.0)
        >>> layer = deq.DEQ(lambda z, x: z / 2 + x, deq.Picard(), backward, train_steps=0)
        >>> deq.residual_loss(layer.solve(torch.ones(1)))  # z = 1, and f(z) = 1.5
        tensor(0.1111)
    """
    _check(solution, "residual_loss")
    if (evaluation := for_losses(solution).evaluation) is None:
        return _mean(solution.residual.square())
    z, r = evaluation
    return _relative_square(r, z + r, for_losses(solution).layout)


def start_loss(solution: Solution) -> Tensor:
    """The batch mean of `‖z0 − z‖² / ‖z‖²`, for the `z0` that the layer's `start` predicted.

    The solution `z` is held constant, so this trains the start alone.

    Examples:
        >>> import deq, torch
        >>> layer = deq.DEQ(lambda z, x: z / 2 + x, start=lambda x: x)
        >>> deq.start_loss(layer.solve(torch.ones(1)))
        tensor(0.2500)
    """
    _check(solution, "start_loss")
    if (start := for_losses(solution).start) is None:
        raise ValueError(
            "this solve did not begin at a learned start; give the layer start=, and pass no z0"
        )
    layout = for_losses(solution).layout
    z = layout.flatten(solution.value).detach()
    return _relative_square(layout.flatten(start) - z, z, layout)


def _check(solution: Solution, name: str) -> None:
    if not isinstance(solution, Solution):
        found = type(solution).__name__
        raise TypeError(f"{name} takes the Solution from layer.solve(...), got {found}")
    if for_losses(solution).kind != "fixed_point":
        raise ValueError(f"{name} is for fixed points, not for {for_losses(solution).kind}")


def _relative_square(difference: Tensor, reference: Tensor, layout: Layout) -> Tensor:
    error, scale = (layout.space.total(_squared_lengths(each)) for each in (difference, reference))
    return _mean(layout.per_sample(error / torch.where(scale > 0, scale, 1)))


class _SquaredLengths(torch.autograd.Function):
    """Its gradient takes one pass over the rows, where torch's own takes three."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return torch.linalg.vector_norm(rows, dim=1).square()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * gradient)[:, None]


def _squared_lengths(rows: Tensor) -> Tensor:
    execution = Execution.now(rows.device)
    if execution.compiled or execution.transformed:
        return rows.square().sum(1)
    return _SquaredLengths.apply(rows)


def _mean(values: Tensor) -> Tensor:
    return values.sum() / max(values.numel(), 1)


class BudgetSchedule:
    """The `train_steps` of a layer, as training goes on.

    Args:
        stages: For each share of the run, from 0 on, the steps that hold from then: one number,
            or a range `(low, high)`.

    Examples:
        >>> import deq
        >>> schedule = deq.BudgetSchedule({0.0: (0, 1), 0.8: (1, 4)})
        >>> schedule(0.5), schedule(0.9)
        ((0, 1), (1, 4))
    """

    def __init__(self, stages: Mapping[float, int | tuple[int, int]]) -> None:
        if not isinstance(stages, Mapping):
            raise TypeError(f"stages must be a mapping such as {{0.0: (0, 1)}}, got {stages!r}")
        for share in stages:
            check_number("each share of the run", share, zero=True)
        if 0 not in stages or max(stages) > 1:
            raise ValueError(
                f"the stages must begin at share 0 and by share 1, got {sorted(stages)}"
            )
        self.stages = {
            share: step_range("each stage's steps", stages[share]) for share in sorted(stages)
        }

    def __call__(self, progress: float) -> tuple[int, int]:
        """The range of steps once this share of the run is done."""
        check_number("progress", progress, zero=True)
        return self.stages[max(share for share in self.stages if share <= progress)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BudgetSchedule) and self.stages == other.stages

    def __hash__(self) -> int:
        return hash(tuple(self.stages.items()))

    def __repr__(self) -> str:
        return f"BudgetSchedule({self.stages})"


# So that Lightning can load it among a module's hyperparameters.
torch.serialization.add_safe_globals([BudgetSchedule])
