"""Steps that are taken back, and tried again at half the length."""

from __future__ import annotations

import torch
from torch import Tensor

from deq._core.host import at_least, at_most, surely, surely_within
from deq._core.problem import Point, Problem, for_loop
from deq.solvers.base import Solver

Length = Tensor | None
"""The share of its next step that each sample takes. `None` is all of it, and costs nothing."""


def full_length(problem: Problem, point: Point) -> Length:
    return torch.ones_like(point.norm) if for_loop(problem).static else None


def moved(z: Tensor, direction: Tensor, share: Length, active: Tensor) -> Tensor:
    """`z + share · direction` for the `active` samples, and `z` for the others."""
    if not surely(active):
        share = active if share is None else share * active
    return z + direction if share is None else torch.addcmul(z, direction, share.unsqueeze(1))


def finite_samples(trial: Point) -> Tensor | None:
    """Where the residual at `trial` is finite, or `None` if that is known to be everywhere."""
    # A norm can't be negative, so one comparison does the work of isfinite's four kernels.
    return None if surely_within(trial.norm) else trial.norm < torch.inf


def back_off(
    point: Point, trial: Point, accepted: Tensor | None, length: Length
) -> tuple[Point, Length]:
    """Go on from `trial` where it is `accepted`. Elsewhere stay at `point`, with half the step."""
    if accepted is None:
        return trial, None
    halved = torch.full_like(point.norm, 0.5) if length is None else length * 0.5
    return trial.where(accepted, point), halved.masked_fill_(accepted, 1)


def can_teach(solver: Solver, problem: Problem, point: Point, active: Tensor) -> Tensor:
    """The samples whose step from `point` says more about the function than its rounding."""
    rounding = 8 * torch.finfo(point.z.dtype).eps
    if problem.kind == "fixed_point":  # Only there is the scale that of the function's result.
        rounding = max(rounding, for_loop(problem).rounding / 2)
    # Running samples are above the tolerance. If that exceeds the rounding error, they need no
    # check.
    if solver.tolerance(point.z.dtype) >= rounding:
        return active
    return where_above(point.norm, point.scale, rounding, active)


def where_above(a: Tensor, b: Tensor, factor: float, mask: Tensor) -> Tensor:
    """`mask & (a > factor · b)`."""
    return mask if at_least(a) > factor * at_most(b) else mask & (a > b * factor)
