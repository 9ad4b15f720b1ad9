"""Signs in a forward solve that the rows along axis 0 depend on each other."""

from __future__ import annotations

import torch
from torch import Tensor

from deq._cell.problem import CellProblem
from deq._core.host import bounds, surely
from deq._core.problem import Point
from deq.solvers._loop import Run
from deq.solvers.base import Solver


def coupled_rows(run: Run, solver: Solver) -> Tensor | None:
    """The rows whose residual rose while they stood still, which only other rows can cause."""
    last = run.last
    if not run.stepped:
        return None
    eps = torch.finfo(run.norms[0].dtype).eps
    if not solver.stops_early:  # No row stops here, but one that starts solved should stay solved.
        if bounds(run.norms[0])[0] > 8 * eps * bounds(run.scales[0])[1]:
            return None
        rose = torch.stack(run.norms) > eps**0.5 * torch.stack(run.scales)
        return (run.norms[0] <= 8 * eps * run.scales[0]) & rose.any(dim=0)
    if surely(run.stepped[-1]):
        return None
    still = ~run.stepped[-1] & run.converged & (last.point.z == last.best.z).all(dim=1)
    rose = (last.residual > 4 * last.best.residual) & (
        last.point.norm > 64 * eps * last.point.scale
    )
    return still & rose


def mixed_rows(run: Run, problem: CellProblem, unrolled: bool) -> Tensor | None:
    """The rows that ended unsolved, with an earlier iterate as their best. Solving tied rows one
    by one tends to end so. Unrolling such a solve spoils the gradient even where it converges."""
    last = run.last
    if not problem.layout.batched or problem.layout.batch < 2 or last.best.z is last.point.z:
        return None
    mixed = run.usable & (last.residual > last.best.residual)
    unsolved = last.point.norm > _noise(problem) * last.point.scale
    return mixed & unsolved if unrolled else mixed & unsolved & ~run.converged


def changed_rows(run: Run, problem: CellProblem, again: Point) -> Tensor:
    """The rows whose best iterate gave a different residual when it was evaluated again."""
    before, now = run.last.best.residual, problem.reported(again)
    noise = problem.reported(Point(again.z, again.r, _noise(problem) * again.scale, again.scale))
    return run.usable & ((now - before).abs() > 0.1 * before + noise)


def _noise(problem: CellProblem) -> float:
    """How far two evaluations may differ, if a GPU picks other kernels for one of them."""
    return max(problem._rounding, 256 * torch.finfo(problem.layout.dtype).eps)
