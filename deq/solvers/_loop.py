"""The one iteration loop: stopping, and each sample's best iterate."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq._core.host import bounds, largest, surely
from deq._core.problem import Point, Problem, for_loop
from deq._core.rows import select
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


class Progress(NamedTuple):
    """All that one step hands to the next."""

    point: Point
    state: Any
    residual: Tensor
    best: Best
    active: Tensor
    excess: Tensor | None
    """The residual as a multiple of the tolerance, frozen once the sample has stopped. It is
    `None` where there is no tolerance, or `residual` can be compared with `tol` itself."""
    gauge: Tensor | None = None
    """In that last case, `residual` likewise frozen. So it is above `tol` just where `active`."""

    def stopping(self, rows: Tensor) -> Progress:
        """The same progress, with `rows` stopped for another reason than the tolerance."""
        gauge = None if self.gauge is None else self.gauge.masked_fill(rows, 0)
        return self._replace(active=self.active & ~rows, gauge=gauge)


@dataclass(eq=False)
class Run:
    """A finished loop. The lists have an entry for the start and one for each step."""

    last: Progress
    tol: float
    usable: Tensor
    """Where the start was finite."""
    residuals: list[Tensor]
    norms: list[Tensor]
    scales: list[Tensor]
    stepped: list[Tensor]
    iterates: dict[int, Tensor]
    floored: Tensor | None = None
    """The samples that stopped at the rounding error of the function."""
    stuck: Tensor | None = None
    """The samples that the solver gave up."""

    @property
    def z(self) -> Tensor:
        """The result. It is NaN for a sample whose first evaluation was, since its start would look
        like a solution."""
        z = self.last.best.z
        return z if surely(self.usable) else z * torch.where(self.usable, 1.0, torch.nan)[:, None]

    @property
    def converged(self) -> Tensor:
        last = self.last
        return self.usable & (
            last.best.residual <= self.tol if last.excess is None else last.excess <= 1
        )


def advance(solver: Solver, problem: Problem, before: Progress) -> Progress:
    """One step. It is all tensor operations, so a compiler can take it whole."""
    active, best, excess, gauge = before.active, before.best, before.excess, before.gauge
    point, state = solver.step(problem, before.point, before.state, active)
    residual = problem.reported(point)
    better = residual < best.residual if solver.keep_best else point.norm < torch.inf
    if best.r is not None and solver.keep_best:
        better = residual <= best.residual  # of equal iterates, the later has the better gradient
    doubts = None
    if best.objective is not None and point.objective is not None:
        # A small gradient isn't enough for a minimum: it may mark a maximum or a plateau.
        slack = objective_slack(best.objective)
        doubts = ~(point.objective <= best.objective + 1e3 * slack)
        if solver.keep_best:
            tied = better & (point.objective <= best.objective + slack)
            better = tied | (point.objective < best.objective - slack)
        better = better & point.objective.isfinite() & residual.isfinite()
    tol = solver.tolerance(point.z.dtype)
    if excess is not None:
        latest = _excess(point, tol, solver.atol)
        nobody_done = bounds(latest)[0] > 1
        far = (
            None if nobody_done else for_loop(problem).doubts(before.point, point, tol, solver.atol)
        )
        for mask in (doubts, far):
            latest = latest if mask is None else torch.where(mask, latest.clamp(min=2), latest)
        if solver.atol or doubts is not None or far is not None:
            better = better | (latest <= 1)
        excess = latest if surely(active) else torch.where(active, latest, excess)
    if (solver.stops_early or best.objective is not None) and not surely(active):
        better = better & active
    r = None if best.r is None else select(better, point.r, best.r)
    if surely(better):
        best = Best(point.z, residual, point.objective, r)
    else:
        objective = best.objective
        if objective is not None and point.objective is not None:
            objective = torch.where(better, point.objective, objective)
        z = torch.where(better.unsqueeze(1), point.z, best.z)
        best = Best(z, torch.where(better, residual, best.residual), objective, r)
    if excess is not None:
        active = active & (excess > 1)
    elif gauge is not None:
        gauge = select(active, residual, gauge)
        active = active if bounds(gauge)[0] > 2 * tol else gauge > tol
    return Progress(point, state, residual, best, active, excess, gauge)


def iterate(
    solver: Solver,
    problem: Problem,
    point: Point,
    keep: Collection[int] = (),
    step: Callable[[Solver, Problem, Progress], Progress] = advance,
) -> Run:
    """Step from `point` until every sample has stopped, or the budget is used up.

    `keep` names the steps whose iterates are wanted.
    """
    now, usable = _begin(solver, problem, point)
    tol = solver.tolerance(point.z.dtype)
    run = Run(now, tol, usable, [now.residual], [point.norm], [point.scale], [], {})
    # An exported graph takes every step, and masks the samples that have stopped.
    waits = solver.stops_early and not torch.compiler.is_compiling()
    pace = Pace(solver, problem, point.z.dtype) if waits else None
    own = for_loop(problem)
    del point

    while (k := len(run.stepped) + 1) <= solver.max_steps:
        likely_last = k == solver.max_steps
        if pace is not None:
            worst = _worst(now, tol, problem)  # the step's one wait for the device
            if not worst:
                break
            if pace.has_stalled(worst, steps_left=solver.max_steps - k):
                own.expect(last=False)
                floored = now.active & at_rounding_floor(problem, now.point)
                run.floored = floored if run.floored is None else run.floored | floored
                now = now.stopping(floored)
                continue
            likely_last = likely_last or (pace.is_nearly_done() and not own.static)
        own.expect(likely_last, now.point, now.active)
        run.stepped.append(now.active)
        run.last = now = step(solver, problem, now)
        run.residuals.append(now.residual)
        run.norms.append(now.point.norm)
        run.scales.append(now.point.scale)
        if k in keep:
            taken = run.stepped[-1] & now.point.norm.isfinite()
            run.iterates[k] = torch.where(taken[:, None], now.point.z, now.best.z).detach()
        if (stuck := solver.gave_up(now.state)) is not None:
            stuck = stuck & now.active
            run.stuck = stuck if run.stuck is None else run.stuck | stuck
            now = now.stopping(stuck)
    own.expect(last=False)
    run.last = now
    return run


def _begin(solver: Solver, problem: Problem, point: Point) -> tuple[Progress, Tensor]:
    total = point.norm + point.scale
    usable = (total if point.objective is None else total + point.objective.abs()) < torch.inf
    residual, active, excess, gauge = problem.reported(point), usable, None, None
    if solver.stops_early and problem.kind in _RELATIVE and not solver.atol:
        gauge = residual.masked_fill(~usable, 0)
        active = gauge > solver.tolerance(point.z.dtype)
    elif solver.stops_early:
        excess = _excess(point, solver.tolerance(point.z.dtype), solver.atol)
        excess = excess if surely(usable) else excess.where(usable, torch.nan)
        active = excess > 1
    best = Best(point.z, residual, point.objective, point.r if torch.is_grad_enabled() else None)
    if for_loop(problem).static:
        # A step that is compiled for shared tensors would be compiled again.
        best = Best(point.z.clone(), residual.clone(), None)
    now = Progress(point, solver.init(problem, point), residual, best, active, excess, gauge)
    return now, usable


def _worst(now: Progress, tol: float, problem: Problem) -> float:
    """The largest residual of the running samples as a multiple of the tolerance, or 0."""
    groups = for_loop(problem).groups
    if now.gauge is not None and not groups:  # Across ranks, a NaN might not reach them all.
        worst = largest(now.gauge)
        if worst <= tol:
            return 0.0
        if worst > 1.001 * tol:  # Otherwise it is NaN, or so close that the mask must decide.
            return worst / tol
    figures, unit = (now.residual, tol) if now.excess is None else (now.excess, 1.0)
    return largest(figures.masked_fill(~now.active, 0), groups) / unit


def _excess(point: Point, tol: float, atol: float) -> Tensor:
    allowed = point.scale * tol + atol if atol else point.scale * tol
    return point.norm / allowed.clamp(min=torch.finfo(allowed.dtype).tiny)


def objective_slack(objective: Tensor) -> Tensor:
    """The change in an objective that rounding alone can explain."""
    return 16 * torch.finfo(objective.dtype).eps * objective.abs()
