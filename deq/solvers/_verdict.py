"""Judging a finished loop. Nothing here calls the cell, waits, or changes anything."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from deq._cell.equations import RUNAWAY, Equation, FixedPoint, RelativeToStart, reach
from deq._core.advice import Advice
from deq._core.host import at_least, at_most, surely, surely_not, surely_within
from deq._core.precision import EPS, Precision
from deq._core.problem import Point
from deq.solution import Status
from deq.solvers._failures import CHANGED, COUPLED, DIVERGED, NO_PROGRESS, NOT_FINITE
from deq.solvers._loop import Run
from deq.solvers._probes import FAIR_BUDGET, Findings, has_rested
from deq.solvers.base import Solver


class Evidence(NamedTuple):
    """All that a verdict rests on."""

    run: Run
    solver: Solver
    equation: Equation
    precision: Precision
    findings: Findings = Findings()
    again: Point | None = None
    """An evaluation at the result, if one was made after the loop."""
    tests_ties: bool = False
    """Whether `may_be_tied` found any rows, so that `again` is also a test for ties."""
    start_again: Point | None = None
    """A second evaluation at the start, if the function may have changed."""
    distance: Tensor | None = None
    """From `Solver.distance_left`."""


class Verdict(NamedTuple):
    """The fields of a `Solution`, with one entry for each row."""

    status: Tensor
    converged: Tensor
    residual: Tensor
    steps: Tensor
    trace: Tensor
    """`(steps + 1, rows)`."""
    failures: dict[Advice, Tensor]
    """For each warning, the rows that call for it. Later ones say more than earlier ones."""
    retry: tuple[Tensor, Equation] | None = None
    """The rows that the loop has misjudged, and the equation with which it wouldn't."""

    @property
    def tied(self) -> Tensor | None:
        """The rows that depend on others. If there are any, the solve is to be made again."""
        return self.failures.get(COUPLED)

    @property
    def failed(self) -> Tensor:
        """The rows that a strict solve refuses."""
        return ~self.converged & (self.status != int(Status.HALTED))


class _Marks:
    """Each row's status so far. A later mark overrides an earlier one."""

    def __init__(self, converged: Tensor) -> None:
        self.converged, self.status = converged, (~converged).long()  # CONVERGED or MAX_STEPS
        self.failures: dict[Advice, Tensor] = {}

    def mark(self, rows: Tensor | None, status: Status, warning: Advice | None = None) -> None:
        if rows is None or surely_not(rows):
            return
        self.status = self.status.masked_fill(rows, int(status))
        self.converged = self.converged.masked_fill(rows, status == Status.CONVERGED)
        if warning is not None:
            self.fail(rows, warning)

    def fail(self, rows: Tensor, warning: Advice) -> None:
        self.failures[warning] = rows | self.failures[warning] if warning in self.failures else rows


def judge(evidence: Evidence) -> Verdict:
    """Say why each row stopped."""
    run, equation = evidence.run, evidence.equation
    marks, residual, retry = _Marks(run.converged), run.last.best.residual, None
    steps, trace = _history(run)
    for status, rows in run.stopped.items():
        marks.mark(rows, status)
    if isinstance(equation, FixedPoint):
        retry = _judge_fixed_point(marks, evidence, equation)
        if (at_zero := evidence.findings.at_zero) is not None:
            residual = residual.masked_fill(at_zero, 0)
    elif isinstance(equation, RelativeToStart):
        _judge_by_slope(marks, evidence, equation)
    marks.mark(_tied_rows(evidence), Status.STALLED, COUPLED)
    if (again := evidence.again) is not None:  # A steady function gives the same residual there.
        latest = equation.reported(again)
        changed = (latest > 4 * residual) & (again.norm > _slack(evidence) * again.scale)
        changed = changed & run.usable
        if evidence.findings.probed is not None:  # There, both residuals may be mere rounding.
            changed = changed & ~evidence.findings.probed
        marks.mark(changed, Status.STALLED, CHANGED)
        residual = torch.where(changed, latest, residual)
    if (again := evidence.start_again) is not None:
        change = (again.norm - run.norms[0]).abs() + (again.scale - run.scales[0]).abs()
        changed = change > 4 * evidence.precision.repeatability * (again.scale + again.norm)
        marks.mark(changed, Status.STALLED, CHANGED)
    if not (surely(run.usable) and surely_within(run.residuals[-1])):
        finite = run.usable & (trace[-1] == trace[-1])
        marks.mark(~(finite | marks.converged), Status.NONFINITE, NOT_FINITE)
    return Verdict(marks.status, marks.converged, residual, steps, trace, marks.failures, retry)


def _judge_fixed_point(
    marks: _Marks, evidence: Evidence, equation: FixedPoint
) -> tuple[Tensor, Equation] | None:
    """Mark the rows at the rounding floor, at zero and run off. Return `Verdict.retry`."""
    run, solver, findings = evidence.run, evidence.solver, evidence.findings
    last, floored, halted = run.last, *map(run.stopped.get, (Status.ROUNDING, Status.HALTED))
    tol = solver.tolerance(last.residual.dtype)
    if not solver.atol and tol < run.limit:  # The loop's tolerance was raised to the known floor.
        short = marks.converged & (last.best.residual > tol)
        marks.mark(short, Status.ROUNDING)
        floored = short if floored is None else short | floored
    if floored is not None and solver.tol is None:
        marks.converged = marks.converged | floored
    marks.mark(findings.at_zero, Status.CONVERGED)
    if len(run.stepped) >= FAIR_BUDGET:
        failed = (marks.status == int(Status.MAX_STEPS)) | (marks.status == int(Status.STALLED))
        is_shrinking = run.best_lengths()[1] < 0.1 * run.scales[0]
        marks.fail(failed & (last.best.residual > 0.5) & ~is_shrinking, NO_PROGRESS)

    ran_off, retry = _ran_off(run, equation), None
    if equation.limits is not None and not surely(marks.converged):
        # Beyond the limit no iterate counts as the best, so the last one has to be asked.
        lost = ~marks.converged & (last.best.residual > 0.1) & run.usable
        lost = lost & (last.point.scale > equation.limits[1]) & (last.point.norm > run.norms[0])
        ran_off = lost if ran_off is None else ran_off | lost
    scale = equation.scale if equation.is_measured else findings.scale
    if scale is not None:
        (left, size), allowed = run.best_lengths(), tol * reach(tol) * scale
        # A huge state can't even represent a residual that is small beside the problem.
        unresolved = left + EPS[size.dtype] * size > (0.1 * scale).maximum(3 * allowed)
        unresolved = unresolved & (size > RUNAWAY * scale)
        ran_off = unresolved if ran_off is None else ran_off | unresolved
        if not equation.is_measured:
            is_small = (left <= tol * size) & (left <= allowed)
            misjudged = torch.where(run.converged, left > 3 * allowed + solver.atol, is_small)
            retry = misjudged & run.usable, replace(equation, scale=scale, is_measured=True)
    if ran_off is not None:
        marks.mark(ran_off if halted is None else ran_off & ~halted, Status.DIVERGED, DIVERGED)
    if equation.parts is not None and not equation.checks_parts:
        hidden = run.converged & equation.unsolved_parts(None, last.point, tol, solver.atol)
        rows, other = retry or (hidden, equation)
        retry = rows | hidden, replace(other, checks_parts=True)
    return retry


def _judge_by_slope(marks: _Marks, evidence: Evidence, equation: RelativeToStart) -> None:
    """Mark the rows of a root or a minimum by how far the probes put them from a solution."""
    run, solver, findings = evidence.run, evidence.solver, evidence.findings
    if findings.probed is None and surely(marks.converged):
        return
    residual, z = run.last.best.residual, run.last.best.z.detach()
    is_root, size, tol = equation.kind == "root_find", equation.size(z), solver.tolerance(z.dtype)
    had_its_chance, start_size = len(run.stepped) >= FAIR_BUDGET, equation.start_size.clamp(min=1)
    if (probed := findings.probed) is not None and (distance := findings.distance) is not None:
        met, close = residual <= solver.atol + tol * equation.scale, min(100 * tol, tol**0.5)
        # From a start at the solution, only the state's own size can show that it is close.
        own_size = equation.layout.space.norm(z)
        is_exact = distance * size < min(tol, Solver().tolerance(z.dtype)) * own_size
        is_exact = is_exact & (own_size < 2 * equation.start_size)
        if evidence.distance is not None:
            distance = distance.fmax(evidence.distance / size)
        near = (met | is_exact) & (distance <= close)
        # What the last step's slope has shown stands, unless the state has run off since the start.
        is_shown = run.converged & ~has_rested(run) & (size <= RUNAWAY * start_size)
        near = near | (is_shown & (distance <= 0.01))
        marks.mark(probed & marks.converged & ~near, Status.STALLED)
        marks.mark(probed & near, Status.CONVERGED)
        is_stalled = probed & (marks.status == int(Status.STALLED))
        if evidence.distance is not None:  # The solver's own figure needs no tolerance beside it.
            floored = is_stalled & (distance <= close) & ~evidence.distance.isnan()
            marks.mark(floored, Status.ROUNDING)
            marks.converged = marks.converged | (floored & (solver.tol is None))
        is_over = probed & ~near & (met | had_its_chance)
        # At a kink of an objective, the slope always puts the minimum about 1% away.
        limits = (0.01, 0.01) if is_root else (0.02, 0.1)
        far = (is_stalled & (distance > limits[0])) | (is_over & (distance > limits[1]))
        marks.fail(far, NO_PROGRESS)
    # A minimiser may rightly lower its objective while the gradient grows.
    if is_root and had_its_chance:
        cold = equation.scale.clamp(min=0.01)  # A warm start's may be too good to improve on.
        marks.fail(~marks.converged & (residual > 0.5 * cold), NO_PROGRESS)
    lost = ~marks.converged & (size > RUNAWAY**4 * start_size)
    marks.mark(lost & (residual > 0.5 * equation.scale), Status.DIVERGED, DIVERGED)


def _history(run: Run) -> tuple[Tensor, Tensor]:
    """Each row's steps, and its residuals, of which it repeats the last once it has stopped."""
    trace = torch.stack(run.residuals)
    if not run.stepped or (run.last.gauge is None and not run.stopped):
        return run.usable * len(run.stepped), trace
    steps = torch.stack(run.stepped).sum(0)
    if not surely(run.stepped[-1]):
        index = torch.arange(len(run.residuals), device=steps.device)
        trace = trace.gather(0, torch.minimum(index[:, None], steps))
    return steps, trace


def _slack(evidence: Evidence) -> float:
    """A residual, relative to its scale, that is too small to prove a change."""
    precision = evidence.precision
    is_relative = evidence.equation.kind == "fixed_point"
    return precision.noise if is_relative else EPS[precision.dtype] ** 0.25


def _ran_off(run: Run, equation: Equation) -> Tensor | None:
    """The rows whose relative residual is small only because the state has become huge."""
    if not run.stepped:
        return None
    last = run.last
    is_latest = last.best.z is last.point.z
    if is_latest and at_most(last.point.scale) <= RUNAWAY * at_least(run.scales[0]):
        return None
    size = equation.layout.space.norm(last.best.z.detach())
    near = size <= RUNAWAY * run.scales[0].maximum(run.norms[0])
    if len(run.stepped) < FAIR_BUDGET:
        # From a tiny input, a bounded cell also grows fast at first.
        near = near | ((size <= RUNAWAY * equation.layout.sizes**0.5) & ~run.converged)
    if surely(near):
        return None
    norms, scales, left = torch.stack(run.norms), torch.stack(run.scales), run.best_lengths()[0]
    # Take the largest residual up to the result. Later ones might be mere rounding.
    peak = torch.where(scales <= 2 * size, norms, 0).amax(0)
    has_fallen = left + EPS[size.dtype] * size < 0.1 * peak
    # A far smaller iterate that was all but a solution shows that growing was no progress.
    has_strayed = ((scales < size / 10) & (norms < left.minimum(scales / 10))).any(dim=0)
    return run.usable & ~near & (~has_fallen | (has_strayed & ~run.converged))


def _tied_rows(evidence: Evidence) -> Tensor | None:
    """The rows whose residual changed while their own iterate did not, as only ties can cause."""
    run, equation, again = evidence.run, evidence.equation, evidence.again
    if not equation.layout.batched or not run.stepped:
        return None
    rose = _left_its_solution(run) if run.last.gauge is None else _rose_at_rest(run, equation)
    if not evidence.tests_ties or again is None:
        return rose
    # `again` puts each row at its best iterate. Only ties can make its residual there another one.
    before, noise = run.last.best.residual, evidence.precision.repeatability * again.scale
    allowed = 0.1 * before + equation.reported(Point(again.z, again.r, noise, again.scale))
    changed = run.usable & ((equation.reported(again) - before).abs() > allowed)
    if (at_zero := evidence.findings.at_zero) is not None:  # These were evaluated elsewhere.
        changed = changed & ~at_zero
    return changed if rose is None else changed | rose


def _rose_at_rest(run: Run, equation: Equation) -> Tensor | None:
    """The rows that had stopped at their solution, and whose residual then rose."""
    if surely(run.stepped[-1]):
        return None
    point, best = run.last.point, run.last.best
    still = ~run.stepped[-1] & run.converged & equation.layout.space.all(point.z == best.z)
    above_rounding = point.norm > 64 * EPS[point.norm.dtype] * point.scale
    return still & (run.last.residual > 4 * best.residual) & above_rounding


def _left_its_solution(run: Run) -> Tensor | None:
    """Without a tolerance no row stops, but one that starts solved should stay solved."""
    eps = EPS[run.norms[0].dtype]
    if at_least(run.residuals[0]) > 8 * eps:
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
