"""Evaluations after the loop, for the rows whose residual alone doesn't tell how they ended.

A healthy solve seldom has such a row.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq._cell.equations import RUNAWAY, FixedPoint, Minimum, RelativeToStart, reach
from deq._cell.evaluator import Evaluator
from deq._core.host import any_of, at_least, at_most, surely, surely_not
from deq._core.precision import EPS
from deq._core.rows import divide, select
from deq._core.space import Space
from deq.solution import Status
from deq.solvers._linear import LinearProblem
from deq.solvers._loop import Run, iterate
from deq.solvers.base import Solver
from deq.solvers.cg import CG

FAIR_BUDGET = 20
"""After this many steps, a solve that is still far off has failed."""
_FEW_CG_STEPS = CG(max_steps=12, tol=0, keep_best=False)
_NEAR_ZERO = 2.0**-40
"""The share of a state that stands in for zero, where a cell may be undefined."""


class Findings(NamedTuple):
    """What the probes have shown. Each field has an entry for each row."""

    at_zero: Tensor | None = None
    """Where the state was shrinking to a fixed point of exactly zero."""
    scale: Tensor | None = None
    """The size of a fixed-point problem, where its state is far larger than its start."""
    probed: Tensor | None = None
    distance: Tensor | None = None
    """From a `probed` root or minimum to the solution, relative to its size."""


def suspects(run: Run, solver: Solver, evaluator: Evaluator, z0: Any) -> Tensor | None:
    """The rows to `probe`, or `None` if it is plain that there are none."""
    equation, tol = evaluator.equation, solver.tolerance(evaluator.layout.dtype)
    if not tol:
        return None
    if isinstance(equation, RelativeToStart):
        return _unsure(run, solver, evaluator, z0, tol) if run.stepped else None
    assert isinstance(equation, FixedPoint)
    # On a CPU, a look at the extremes usually shows that `_large` and `_shrunk` would find no row.
    first, last, numbers = run.scales[0], run.scales[-1], equation.layout.sizes
    fewest = max(at_least(numbers), 0) if isinstance(numbers, Tensor) else numbers
    began_at_zero = at_least(run.residuals[0]) == 1 == at_most(run.residuals[0])
    known_scale = min(at_least(first) / (1 if began_at_zero else 10), fewest**0.5)
    none_is_large = at_most(last) <= RUNAWAY * known_scale and len(run.stepped) < FAIR_BUDGET
    if none_is_large and (surely(run.converged) or at_least(last) > 1e-3 * at_most(first)):
        return None
    return _shrunk(run) if equation.is_measured else _large(run, equation, tol) | _shrunk(run)


@torch.no_grad()
def probe(run: Run, solver: Solver, evaluator: Evaluator, rows: Tensor) -> Findings:
    """Find out what is the matter with `rows`."""
    equation, space, z = evaluator.equation, evaluator.space, run.last.best.z.detach()
    if isinstance(equation, RelativeToStart):
        distance = _distance_by_slope(run, evaluator, rows)
        if equation.kind == "minimize":
            distance = distance.fmax(_distance_downhill(run, evaluator, rows) / equation.size(z))
        return Findings(probed=rows, distance=distance)

    assert isinstance(equation, FixedPoint)
    shrunk, (left, size) = _shrunk(run), run.best_lengths()
    origin = evaluator.point_at(select(rows, select(shrunk, 0.0, z * _NEAR_ZERO), z)).norm
    halfway = evaluator.point_at(select(rows, z / 2, z))
    at_zero = shrunk & (origin == 0) & (halfway.norm <= 0.6 * left)
    if equation.is_measured:
        return Findings(at_zero)
    # The residuals on the way to zero show what drives the state. If they all vanish with it, as
    # in a Markov chain, the problem has no scale but the state's own.
    rounding = 16 * evaluator.precision.rounding * size
    is_driven = origin > 2 * _NEAR_ZERO * (left + rounding)
    # A bounded cell may be driven far harder halfway there. The linear part doesn't count.
    constant = space.norm(2 * halfway.r - evaluator.point_at(z).r) - rounding
    scale = torch.where(is_driven, origin.maximum(constant), size).nan_to_num(torch.inf)
    return Findings(at_zero, torch.where(rows & ~shrunk, scale.minimum(size), equation.scale))


def _distance_by_slope(run: Run, evaluator: Evaluator, rows: Tensor) -> Tensor:
    """How far the solution is as a share of the state's size, by the change of the residual over a
    move of 1% along it. Of several tensors in the state, the furthest counts."""
    equation, space, z = evaluator.equation, evaluator.space, run.last.best.z.detach()
    assert isinstance(equation, RelativeToStart)
    is_latest = not evaluator.groups and surely(~rows | space.all(z == run.last.point.z))
    r = run.last.point.r if is_latest else evaluator.point_at(z).r
    is_split = len(space.widths) > 1

    def lengths(v: Tensor) -> Tensor:
        return space.part_norms(v) if is_split else space.norm(v)[:, None]

    left, size = lengths(r), equation.size(z)[:, None]
    size = lengths(z).maximum(size.clamp(max=1))
    share = divide(0.01 * size * rows[:, None], left, left > 0)
    move = r * (space.spread(share) if is_split else share)
    change = lengths(evaluator.point_at(z + move).r - r)
    if equation.kind == "root_find":  # It may be undefined on one side, or flat there.
        change = change.fmin(lengths(evaluator.point_at(z - move).r - r))
    distance = (0.01 * left / change).masked_fill(~change.isfinite(), torch.inf)
    return distance.masked_fill(left == 0, 0).amax(1)


def _distance_downhill(run: Run, evaluator: Evaluator, rows: Tensor) -> Tensor:
    """The length of a Newton step that would remove much of the objective, or else 0. The slope
    along the gradient is that of the steepest directions, and hides the flat ones."""
    objective, z = run.last.best.objective, run.last.best.z.detach()
    equation = evaluator.equation
    assert objective is not None and isinstance(equation, Minimum)
    # Only then has the start's gradient been no measure of the problem.
    rows = rows & (100 * objective.abs() < equation.start_objective)
    if not any_of([rows], z.device, evaluator.groups)[0]:
        return torch.zeros_like(objective)
    space, (point, products) = evaluator.space, evaluator.products_at(z)
    hessian = products.transposed
    linear = LinearProblem(hessian, hessian, point.r, None, True, evaluator, space)
    try:
        step = iterate(_FEW_CG_STEPS, linear, linear.start(None)).z
    except RuntimeError:  # An operator has no second derivative.
        return torch.zeros_like(objective)
    return space.norm(step) * (rows & (space.dot(step, point.r) > 0.2 * objective.abs()))


def prefer_smaller_residual(run: Run, space: Space) -> None:
    """The relative residual says nothing for a state that shrinks, as towards a solution at zero.
    So where the last iterate's absolute residual is clearly smaller, it becomes the result."""
    last = run.last
    if last.best.z is last.point.z or surely(run.converged):
        return
    is_tie = last.residual < 1.05 * last.best.residual
    # A bound on the best one's absolute residual. To look it up would slow a compiled solve.
    left = space.norm(last.best.z.detach()) * last.best.residual / (1 + last.best.residual)
    rows = ~run.converged & (last.point.norm < torch.where(is_tie, 0.95 * left, 0.25 * left))
    rows = rows & run.stepped[-1] if run.stepped else rows
    if not surely_not(rows):
        run.last = last._replace(best=last.best.updated(rows, last.point, last.residual))


def has_rested(run: Run) -> Tensor:
    """The rows whose last step left their residual as it was."""
    last = (torch.stack(run.stepped).sum(0) - 1).clamp(min=0)
    return torch.stack(run.residuals).gather(0, last[None])[0] == run.last.best.residual


def _large(run: Run, equation: FixedPoint, tol: float) -> Tensor:
    """The rows whose residual is small beside their state, but perhaps not beside the problem."""
    (left, size), first = run.best_lengths(), run.scales[0]
    # Only from a start at zero does the first evaluation show the problem's scale. Any other is
    # trusted while the state stays near it and its entries are moderate. A poor one is not, if the
    # solve was so long that probes cost little.
    trusted = (first / 10).clamp_max(equation.layout.sizes**0.5)
    if len(run.stepped) >= FAIR_BUDGET:
        trusted = trusted.masked_fill(run.residuals[0] > 0.1, 0)
    known = select(run.norms[0] == first, first, trusted)
    small = left <= tol * size
    if Status.ROUNDING in run.stopped:
        small = small | run.stopped[Status.ROUNDING]
    resolved = run.converged & (left + EPS[size.dtype] * size <= 3 * tol * reach(tol) * known)
    return run.usable & small & (size > RUNAWAY * known) & ~resolved


def _shrunk(run: Run) -> Tensor:
    """The unsolved rows whose state has all but vanished."""
    shrunk = ~run.converged & (run.best_lengths()[1] < 1e-3 * run.scales[0])
    return shrunk & ~run.stopped[Status.HALTED] if Status.HALTED in run.stopped else shrunk


def _unsure(run: Run, solver: Solver, evaluator: Evaluator, z0: Any, tol: float) -> Tensor:
    """The rows of a root or a minimum that may be solved, or not, whatever the loop has found."""
    equation, best, converged = evaluator.equation, run.last.best, run.converged
    assert isinstance(equation, RelativeToStart)
    steps, z = torch.stack(run.stepped).sum(0), best.z.detach()
    size = equation.size(z)
    # The last step showed no slope if it didn't move, and may have shown one that is too steep.
    is_large = best.residual > solver.atol + 100 * tol * size.minimum(
        equation.start_size.clamp(min=1)
    )
    is_large = is_large & (equation.kind == "root_find")  # A minimum has its objective to go by.
    unconfirmed = converged & (steps > 0) & (is_large | has_rested(run))
    if surely(converged):
        return unconfirmed
    # From a start at the solution, a tolerance that is relative to the start can't be met.
    moved = evaluator.space.norm(z - evaluator.first_iterate(z0))
    unsure = best.residual * moved <= 100 * tol * size * equation.scale
    unsure = (unsure & (moved <= 0.1 * size)) | (best.residual <= tol * equation.scale)
    if Status.STALLED in run.stopped:
        unsure = unsure | run.stopped[Status.STALLED]
    if equation.kind == "root_find":
        unsure = unsure | (steps >= FAIR_BUDGET)
    return unconfirmed | (unsure & run.usable & ~converged)
