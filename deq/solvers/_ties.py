"""Signs, in a finished loop, that its rows depend on each other."""

from __future__ import annotations

import torch
from torch import Tensor

from deq._cell.equations import Equation
from deq._core.host import bounds, surely
from deq._core.precision import EPS, Precision
from deq._core.problem import Point
from deq.solvers._loop import Run


def disturbed(run: Run, equation: Equation) -> Tensor | None:
    """The rows that were solved, and whose residual then rose."""
    return _left_its_solution(run) if run.last.gauge is None else _rose_at_rest(run, equation)


def changed_together(run: Run, equation: Equation, precision: Precision, again: Point) -> Tensor:
    """The rows whose residual is another one `again`, beside the other rows' best iterates."""
    before, now = run.last.best.residual, equation.reported(again)
    noise = precision.repeatability * again.scale
    allowed = 0.1 * before + equation.reported(Point(again.z, again.r, noise, again.scale))
    return run.usable & ((now - before).abs() > allowed)


def _rose_at_rest(run: Run, equation: Equation) -> Tensor | None:
    if surely(run.stepped[-1]):
        return None
    point, best = run.last.point, run.last.best
    still = ~run.stepped[-1] & run.converged & equation.layout.space.all(point.z == best.z)
    above_rounding = point.norm > 64 * EPS[point.norm.dtype] * point.scale
    return still & (run.last.residual > 4 * best.residual) & above_rounding


def _left_its_solution(run: Run) -> Tensor | None:
    """Without a tolerance no row stops, but one that starts solved should stay solved."""
    eps = EPS[run.norms[0].dtype]
    if bounds(run.norms[0])[0] > 8 * eps * bounds(run.scales[0])[1]:
        return None
    rose = torch.stack(run.norms) > eps**0.5 * torch.stack(run.scales)
    return (run.norms[0] <= 8 * eps * run.scales[0]) & rose.any(dim=0)


def may_be_tied(
    run: Run, equation: Equation, precision: Precision, unrolled: bool
) -> Tensor | None:
    """The rows that ended unsolved, with an earlier iterate as their best. Solving tied rows one
    by one tends to end so. Unrolling such a solve spoils the gradient even where it converges."""
    last, layout = run.last, equation.layout
    if not layout.batched or layout.batch < 2 or last.best.z is last.point.z:
        return None
    unsettled = run.usable & (last.residual > last.best.residual)
    unsettled = unsettled & (last.point.norm > precision.repeatability * last.point.scale)
    return unsettled if unrolled else unsettled & ~run.converged
