"""The one iteration loop: stopping, and each sample's best iterate."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq._core.host import (
    at_least,
    can_peek,
    is_capturing,
    largest,
    max_over_ranks,
    read_once,
    surely,
)
from deq._core.problem import Point, Problem, for_loop
from deq._core.rows import select
from deq.solution import Status
from deq.solvers._pace import Pace, at_rounding_floor
from deq.solvers.base import Solver

_RELATIVE = ("fixed_point", "linear")
"""The kinds of problem that report their residual relative to its scale."""


class Best(NamedTuple):
    """Each sample's result so far."""

    z: Tensor
    residual: Tensor
    objective: Tensor | None
    r: Tensor | None = None
    """The residual itself. Only a solve that is being differentiated keeps it."""

    def updated(self, rows: Tensor, point: Point, residual: Tensor) -> Best:
        """With `point` as the result of `rows`."""
        r = None if self.r is None else select(rows, point.r, self.r)
        if surely(rows):
            return Best(point.z, residual, point.objective, r)
        objective = self.objective
        if objective is not None and point.objective is not None:
            objective = torch.where(rows, point.objective, objective)
        z = torch.where(rows.unsqueeze(1), point.z, self.z)
        return Best(z, torch.where(rows, residual, self.residual), objective, r)


class Progress(NamedTuple):
    """All that one step hands to the next."""

    point: Point
    state: Any
    residual: Tensor
    best: Best
    active: Tensor
    gauge: Tensor | None
    """What is compared with the tolerance, if there is one. It stays as it was when the sample
    stopped, so its largest entry tells whether any sample is still running."""

    def stopping(self, rows: Tensor) -> Progress:
        """The same progress, with `rows` stopped for another reason than the tolerance."""
        gauge = None if self.gauge is None else self.gauge.masked_fill(rows, 0)
        return self._replace(active=self.active & ~rows, gauge=gauge)


Step = Callable[[Solver, Problem, Progress], Progress]


@dataclass(eq=False)
class Run:
    """A finished loop. The lists have an entry for the start and one for each step."""

    last: Progress
    limit: float
    """The `gauge` at which a sample has converged."""
    usable: Tensor
    """Where the start was finite."""
    residuals: list[Tensor]
    norms: list[Tensor]
    scales: list[Tensor]
    stepped: list[Tensor]
    iterates: dict[int, Tensor]
    stopped: dict[Status, Tensor]
    """The samples that stopped for another reason than the tolerance or the budget."""
    unseen: int = 0
    """The last steps, which were taken without knowing whether any sample was still running."""
    converged: Tensor = field(init=False)
    """Where the tolerance was met."""

    def forget(self, idle: int) -> None:
        """Drop this many last steps, which came after every sample had stopped."""
        if idle:
            for each in (self.residuals, self.norms, self.scales, self.stepped):
                del each[-idle:]

    def stop(self, rows: Tensor, reason: Status) -> None:
        """Stop those of `rows` that are still running."""
        rows = rows & self.last.active
        self.stopped[reason] = rows | self.stopped[reason] if reason in self.stopped else rows
        self.last = self.last.stopping(rows)

    def best_lengths(self) -> tuple[Tensor, Tensor]:
        """The `norm` and the `scale` of each sample's best point."""
        last = self.last
        if last.best.z is last.point.z:
            return last.point.norm, last.point.scale
        found = (torch.stack(self.residuals) == last.best.residual).byte().argmax(0)[None]
        norm, scale = (torch.stack(x).gather(0, found)[0] for x in (self.norms, self.scales))
        return norm, scale

    @property
    def z(self) -> Tensor:
        """The result. It is NaN for a sample whose first evaluation was, since its start would look
        like a solution."""
        z = self.last.best.z
        if surely(self.usable):
            return z
        return z * torch.where(self.usable, 1.0, torch.nan).to(z.dtype)[:, None]

    def finish(self, unseen: int) -> None:
        """Note how the loop has ended."""
        gauge, self.unseen = self.last.gauge, unseen
        met = self.last.best.residual.logical_not() if gauge is None else gauge <= self.limit
        self.converged = met if surely(self.usable) else met & self.usable
        for rows in self.stopped.values():
            self.converged = self.converged & ~rows


def advance(solver: Solver, problem: Problem, before: Progress) -> Progress:
    """One step. It is all tensor operations, so a compiler can take it whole."""
    active, best, gauge = before.active, before.best, before.gauge
    point, state = solver.step(problem, before.point, before.state, active)
    residual = problem.reported(point)
    better, doubts = _improves(solver, point, residual, best)
    running, own = active, for_loop(problem)
    if gauge is not None:
        latest, limit = _gauge(solver, problem, point, residual)
        may_be_done = at_least(latest) <= 2 * limit
        if may_be_done:
            for mask in (doubts, own.doubts(before.point, point, solver, state)):
                if mask is not None:
                    latest = torch.where(mask, latest.clamp(min=2 * limit), latest)
            if latest is not residual:  # The iterate that converges may not have the least.
                better = better | (latest <= limit)
        gauge = select(active, latest, gauge)
        running = read_once(gauge > limit) if may_be_done else active
    may_rest = gauge is not None or best.objective is not None or own.halts
    if may_rest and not surely(active):
        better = better & active
    return Progress(point, state, residual, best.updated(better, point, residual), running, gauge)


def _improves(
    solver: Solver, point: Point, residual: Tensor, best: Best
) -> tuple[Tensor, Tensor | None]:
    """Where `point` is to replace the best one, and where it can't be a minimum."""
    if not solver.keep_best:
        better = point.norm < torch.inf
    elif best.r is not None:  # Of equal iterates, the later has the better unrolled gradient.
        better = residual <= best.residual
    else:
        better = residual < best.residual
    if best.objective is None or point.objective is None:
        return better, None
    # A small gradient isn't enough for a minimum: it may mark a maximum or a plateau.
    slack = objective_slack(best.objective)
    if solver.keep_best:
        tied = better & (point.objective <= best.objective + slack)
        better = tied | (point.objective < best.objective - slack)
    finite = point.objective.isfinite() & residual.isfinite()
    return better & finite, ~(point.objective <= best.objective + 1e3 * slack)


def iterate(
    solver: Solver,
    problem: Problem,
    point: Point,
    keep: Collection[int] = (),
    step: Step = advance,
) -> Run:
    """Step from `point` until every sample has stopped, or the budget is used up.

    `keep` names the steps whose iterates are wanted.
    """
    run, own = _begin(solver, problem, point), for_loop(problem)
    # An exported graph takes every step, and masks the samples that have stopped.
    waits = (solver.stops_early or own.halts) and not own.compiled
    if waits and is_capturing(point.z.device):
        raise ValueError(
            "a CUDA graph always takes the same steps, so it can't hold a solve with a tolerance "
            f"or with halt; give {type(solver).__name__} tol=0"
        )
    pace = Pace(solver, problem, point.z.dtype) if waits else None
    is_free = waits and not own.groups and can_peek(point.norm)
    unread: list[tuple[Tensor, Tensor | None]] = []
    del point

    while (k := len(run.stepped) + 1) <= solver.max_steps:
        likely_last, looks = k == solver.max_steps, True
        if pace is not None:
            unread.append((run.last.active, run.last.gauge))
            if looks := is_free or k > pace.next_look:
                figures, unread = _worst_of_each(unread, run.limit, own.groups), []
                if not figures[-1]:
                    run.forget(figures.count(0) - 1)
                    break
                pace.take(figures)
                if pace.has_stalled(steps_left=solver.max_steps - k):
                    own.expect(last=False)
                    own.leave_out()
                    floored = at_rounding_floor(problem, run.last.point, run.last.active)
                    run.stop(floored, Status.ROUNDING)
                    if not _worst(run.last.active, run.last.gauge, run.limit, own.groups):
                        break
            likely_last = likely_last or (pace.is_nearly_done(k - 1) and not own.static)
        now = run.last
        own.expect(likely_last)
        if looks:
            own.leave_out(now.point, now.active)
        run.stepped.append(now.active)
        run.last = now = step(solver, problem, now)
        run.residuals.append(now.residual)
        run.norms.append(now.point.norm)
        run.scales.append(now.point.scale)
        if k in keep:
            taken = run.stepped[-1] & now.point.norm.isfinite()
            run.iterates[k] = torch.where(taken[:, None], now.point.z, now.best.z).detach()
        if own.halts:
            rows = own.halted(now.point.z, k) & now.active & (now.point.norm < torch.inf)
            run.last = now._replace(best=now.best.updated(rows, now.point, now.residual))
            run.stop(rows, Status.HALTED)
        if (stuck := solver.gave_up(now.state)) is not None:
            run.stop(stuck, Status.STALLED)
    run.finish(unseen=len(unread))
    own.expect(last=False)
    own.leave_out()
    return run


def _begin(solver: Solver, problem: Problem, point: Point) -> Run:
    total = point.norm + point.scale
    usable = (total if point.objective is None else total + point.objective.abs()) < torch.inf
    residual, active, gauge, limit = problem.reported(point), read_once(usable), None, 0.0
    if solver.stops_early:
        gauge, limit = _gauge(solver, problem, point, residual)
        if (doubts := for_loop(problem).doubts(None, point, solver, None)) is not None:
            gauge = torch.where(doubts, gauge.clamp(min=2 * limit), gauge)
        gauge = gauge.where(usable, 0)
        active = read_once(gauge > limit)
    best = Best(point.z, residual, point.objective, point.r if torch.is_grad_enabled() else None)
    if for_loop(problem).static:
        # A step that is compiled for shared tensors would be compiled again.
        best = Best(point.z.clone(), residual.clone(), None)
    now = Progress(point, solver.init(problem, point), residual, best, active, gauge)
    return Run(now, limit, usable, [residual], [point.norm], [point.scale], [], {}, {})


def _gauge(
    solver: Solver, problem: Problem, point: Point, residual: Tensor
) -> tuple[Tensor, float]:
    """A figure for each sample, and the limit at which it meets the tolerance."""
    tol = solver.tolerance(point.z.dtype)
    if problem.kind in _RELATIVE and not solver.atol:
        return residual, tol
    allowed = for_loop(problem).reference(point) * tol
    allowed = allowed + solver.atol if solver.atol else allowed
    return point.norm / allowed.clamp(min=torch.finfo(allowed.dtype).tiny), 1.0


def _worst(active: Tensor, gauge: Tensor | None, limit: float, groups: Sequence[Any]) -> float:
    """The largest gauge of the running samples as a multiple of `limit`, or 0 if there are none."""
    if gauge is None:
        return torch.inf if largest(active.float(), groups) else 0.0
    if not groups:  # Across ranks, a NaN might not reach them all.
        worst = largest(gauge)
        if worst <= limit:
            return 0.0
        if worst > 1.001 * limit:  # Otherwise it is NaN, or so close that the mask must decide.
            return worst / limit
    return largest(gauge.masked_fill(~active, 0), groups) / limit


def _worst_of_each(steps: list[Any], limit: float, groups: Sequence[Any]) -> list[float]:
    """`_worst` for each pair of `active` and `gauge`, in one wait."""
    if len(steps) == 1:
        return [_worst(steps[0][0], steps[0][1], limit, groups)]
    active, gauges = map(torch.stack, zip(*steps))
    # The padding serves a rank whose batch is empty.
    worst = pad(gauges.detach().where(active, 0), (0, 1)).amax(1)
    return [figure / limit for figure in max_over_ranks(worst, groups).tolist()]


def objective_slack(objective: Tensor) -> Tensor:
    """The change in an objective that rounding alone can explain."""
    return 16 * torch.finfo(objective.dtype).eps * objective.abs()
