"""Judging a finished loop. Nothing here calls the cell, waits, or changes anything."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from deq._cell.equations import Equation
from deq._core.advice import Advice
from deq._core.host import bounds, surely, surely_not
from deq._core.precision import EPS, Precision
from deq._core.problem import Point
from deq._core.rows import norm
from deq.solution import Status
from deq.solvers._failures import CHANGED, COUPLED, DIVERGED, NO_PROGRESS, NOT_FINITE
from deq.solvers._loop import Run
from deq.solvers.base import Solver

_RUNAWAY = 30
"""A state this many times as large as the start's first step may have run off."""
_FAIR_BUDGET = 20
"""After this many steps, a residual that hasn't even halved is a failure."""


class Evidence(NamedTuple):
    """All that a verdict rests on."""

    run: Run
    solver: Solver
    equation: Equation
    precision: Precision
    again: Point | None = None
    """An evaluation at the result, if one was made after the loop."""
    is_mixed: bool = False
    """Whether `mixed_rows` found any, so that `again` is also a test for ties."""
    far: Tensor | None = None
    """The rows that met the tolerance, but where a probe then found no solution near."""


class Verdict(NamedTuple):
    """The fields of a `Solution`, with one entry for each row."""

    status: Tensor
    converged: Tensor
    residual: Tensor
    steps: Tensor
    trace: Tensor
    """`(rows, steps + 1)`."""
    failures: dict[Advice, Tensor]
    """For each warning, the rows that call for it. Later ones say more than earlier ones."""

    @property
    def tied(self) -> Tensor | None:
        """The rows that depend on others. If there are any, the solve is to be made again."""
        return self.failures.get(COUPLED)

    def map(self, function: Callable[[Tensor], Tensor]) -> Verdict:
        """Apply `function` to each figure, with the rows along its axis 0."""
        status, converged, residual, steps, trace = map(function, self[:5])
        return Verdict(status, converged, residual, steps, trace, {})


def judge(evidence: Evidence) -> Verdict:
    """Say why each row stopped."""
    run, solver, equation = evidence[:3]
    converged, residual, floored = run.converged, run.last.best.residual, run.floored
    if (tol := solver.tolerance(residual.dtype)) < run.tol:  # The loop had `within_precision`.
        short = converged & (residual > tol)
        floored = short if floored is None else short | floored
    steps, trace = _history(run, solver)
    status = (~converged).long()  # CONVERGED or MAX_STEPS
    failures: dict[Advice, Tensor] = {}

    def mark(rows: Tensor | None, reason: Status, warning: Advice | None = None) -> None:
        nonlocal status, converged
        if rows is not None and not surely_not(rows):
            status, converged = status.masked_fill(rows, int(reason)), converged & ~rows
            if warning is not None:
                failures[warning] = rows

    mark(run.stuck, Status.STALLED)
    mark(evidence.far, Status.STALLED, NO_PROGRESS)
    mark(floored, Status.ROUNDING)
    if floored is not None and solver.tol is None:
        converged = converged | floored
    if len(run.stepped) >= _FAIR_BUDGET:
        far = (status > 0) & (residual > 0.5 * _cold_residual(run, equation))
        failures[NO_PROGRESS] = far if evidence.far is None else far | evidence.far
    if equation.kind == "fixed_point":
        mark(_ran_off(run), Status.DIVERGED, DIVERGED)
    mark(_tied_rows(evidence), Status.STALLED, COUPLED)
    if (again := evidence.again) is not None:  # A steady function gives the same residual there.
        latest = equation.reported(again)
        changed = (latest > 4 * residual) & (again.norm > _slack(evidence) * again.scale)
        mark(changed & run.usable, Status.STALLED, CHANGED)
        residual = torch.where(changed, latest, residual)
    if not (surely(run.usable) and bounds(trace[-1])[1] < torch.inf):
        finite = run.usable & (trace[-1] == trace[-1])
        mark(~(finite | converged), Status.NONFINITE, NOT_FINITE)
    return Verdict(status, converged, residual, steps, trace.T, failures)


def _history(run: Run, solver: Solver) -> tuple[Tensor, Tensor]:
    """Each row's steps, and its residuals, of which it repeats the last once it has stopped."""
    trace = torch.stack(run.residuals)
    if not run.stepped or (not solver.stops_early and run.stuck is None):
        return run.usable * len(run.stepped), trace
    steps = torch.stack(run.stepped).sum(0)
    if not surely(run.stepped[-1]):
        index = torch.arange(len(run.residuals), device=steps.device)
        trace = trace.gather(0, torch.minimum(index[:, None], steps))
    return steps, trace


def _cold_residual(run: Run, equation: Equation) -> Tensor | float:
    """The residual to judge progress by. A warm start's own may be too good to improve on."""
    if equation.kind == "fixed_point":
        return 1.0
    # A minimiser may rightly lower its objective while the gradient grows.
    return run.residuals[0].clamp(min=0.01) if equation.kind == "root_find" else torch.inf


def _slack(evidence: Evidence) -> float:
    """A residual, relative to its scale, that is too small to prove a change."""
    precision = evidence.precision
    is_relative = evidence.equation.kind == "fixed_point"
    return precision.noise if is_relative else EPS[precision.dtype] ** 0.25


def _ran_off(run: Run) -> Tensor | None:
    """The rows whose relative residual is small only because the state has become huge."""
    size = norm(run.last.best.z.detach())
    if bounds(size)[1] <= _RUNAWAY * bounds(run.scales[0])[0]:
        return None
    near = size <= _RUNAWAY * run.scales[0].maximum(run.norms[0])
    if len(run.stepped) < _FAIR_BUDGET:
        # From a tiny input, a bounded cell also grows fast at first.
        small = size <= _RUNAWAY * run.last.best.z.shape[1] ** 0.5
        near = near | (small & ~run.converged)
    if surely(near):
        return None
    norms, scales = torch.stack(run.norms), torch.stack(run.scales)
    # Take the largest residual up to the result. Later ones might be mere rounding.
    peak = torch.where(scales <= 2 * size, norms, 0).amax(0)
    unresolved = (run.last.best.residual + EPS[size.dtype]) * size
    return run.usable & ~near & ~(unresolved < 0.1 * peak)


def _tied_rows(evidence: Evidence) -> Tensor | None:
    """The rows whose residual changed while their own iterate did not, as only ties can cause."""
    run, solver, equation, precision, again = evidence[:5]
    if not equation.layout.batched or not run.stepped:
        return None
    rose = _rose_at_rest(run) if solver.stops_early else _left_its_solution(run)
    if not evidence.is_mixed or again is None:
        return rose
    before, now = run.last.best.residual, equation.reported(again)
    noise = precision.repeatability * again.scale
    allowed = 0.1 * before + equation.reported(Point(again.z, again.r, noise, again.scale))
    changed = run.usable & ((now - before).abs() > allowed)
    return changed if rose is None else changed | rose


def _rose_at_rest(run: Run) -> Tensor | None:
    if surely(run.stepped[-1]):
        return None
    point, best = run.last.point, run.last.best
    still = ~run.stepped[-1] & run.converged & (point.z == best.z).all(dim=1)
    above_rounding = point.norm > 64 * EPS[point.norm.dtype] * point.scale
    return still & (run.last.residual > 4 * best.residual) & above_rounding


def _left_its_solution(run: Run) -> Tensor | None:
    """Without a tolerance no row stops, but one that starts solved should stay solved."""
    eps = EPS[run.norms[0].dtype]
    if bounds(run.norms[0])[0] > 8 * eps * bounds(run.scales[0])[1]:
        return None
    rose = torch.stack(run.norms) > eps**0.5 * torch.stack(run.scales)
    return (run.norms[0] <= 8 * eps * run.scales[0]) & rose.any(dim=0)


def mixed_rows(run: Run, equation: Equation, precision: Precision, unrolled: bool) -> Tensor | None:
    """The rows that ended unsolved, with an earlier iterate as their best. Solving tied rows one
    by one tends to end so. Unrolling such a solve spoils the gradient even where it converges."""
    last, layout = run.last, equation.layout
    if not layout.batched or layout.batch < 2 or last.best.z is last.point.z:
        return None
    mixed = run.usable & (last.residual > last.best.residual)
    mixed = mixed & (last.point.norm > precision.repeatability * last.point.scale)
    return mixed if unrolled else mixed & ~run.converged
