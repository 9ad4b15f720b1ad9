"""The one iteration loop: stopping, best iterates and statistics."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deq._core.problems import Point, Problem
from deq._core.rows import select
from deq.solvers.base import Solver


@dataclass(eq=False)
class Run:
    """The outcome of `iterate`, in flat form."""

    z: Tensor
    converged: Tensor
    residual: Tensor
    steps: Tensor
    trace: Tensor
    state: Any
    iterates: dict[int, Tensor]


def iterate(
    solver: Solver,
    problem: Problem,
    point: Point,
    keep: Collection[int] = (),
    extrapolate: bool = False,
) -> Run:
    """Step from `point` until every sample has converged, failed or used its budget.

    `keep` names the steps whose iterates are wanted. With `extrapolate`, samples that were still
    improving take one more step, which is not evaluated and so costs nothing.
    """
    tol = solver.tolerance(point.z.dtype)
    state = solver.init(problem, point)
    z, residual, objective = point.z, problem.reported(point), point.objective
    usable = _finite(point)
    converged = usable & (point.norm <= solver.atol + tol * point.scale)
    active = improved = usable & ~converged
    steps = torch.zeros_like(residual, dtype=torch.long)
    trace, iterates = [residual], {}
    # An exported graph takes every step; samples that have stopped sit them out.
    checks = solver.stops_early and not torch.compiler.is_exporting()

    for k in range(1, solver.max_steps + 1):
        if checks and not active.any():  # the step's one wait for the device
            break
        point, state = solver.step(problem, point, state, active)
        steps = steps + active
        reported = problem.reported(point)
        trace.append(torch.where(active, reported, trace[-1]))
        active = active & _finite(point)
        done = active & (point.norm <= solver.atol + tol * point.scale)
        better = done | (reported < residual)
        if objective is not None and point.objective is not None:
            # A small gradient isn't enough for a minimum: it may mark a maximum or a plateau.
            slack = objective_slack(objective)
            done = done & (point.objective <= objective + 1e3 * slack)
            tied = (point.objective <= objective + slack) & (reported < residual)
            better = done | tied | (point.objective < objective - slack)
        improved = active & better if solver.keep_best else active
        z, residual = select(improved, point.z, z), torch.where(improved, reported, residual)
        if objective is not None and point.objective is not None:
            objective = torch.where(improved, point.objective, objective)
        if k in keep:
            iterates[k] = select(active, point.z, z).detach()
        converged, active = converged | done, active & ~done
        if (stuck := solver.gave_up(state)) is not None:
            active = active & ~stuck

    if extrapolate:
        z = select(active & improved, solver.propose(problem, point, state, active), z)
    # Without this, a sample with a NaN input would return its harmless-looking start.
    z = z * torch.where(usable, 1.0, torch.nan)[:, None]
    return Run(z, converged, residual, steps, torch.stack(trace), state, iterates)


def objective_slack(objective: Tensor) -> Tensor:
    """The change in an objective that rounding alone can explain."""
    return 16 * torch.finfo(objective.dtype).eps * objective.abs()


def _finite(point: Point) -> Tensor:
    finite = point.norm.isfinite() & point.scale.isfinite()
    return finite if point.objective is None else finite & point.objective.isfinite()
