"""Checks of a gradient, so that a grossly wrong one doesn't pass in silence."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from deq._compat import assert_on_device
from deq._core.host import any_of, can_peek, warn, when_true
from deq._core.rows import Operator, magnitude, norm
from deq.backward.system import AdjointSystem
from deq.solvers._outcome import COUPLED
from deq.solvers.base import Solver

_FAILED = (
    "the implicit gradient did not converge, so it is wrong. Give Implicit a solver with more "
    "steps, such as GMRES(max_steps=500, memory=200). If that fails too, I − J may be singular, as "
    "when the solution isn't unique: remove that freedom, or use Unrolled(). A system that is not "
    "symmetric needs GMRES rather than CG"
)
_NO_MINIMUM = (
    "the implicit gradient did not converge, so it is wrong. The solution may not be a strict "
    "minimum: add a penalty. Otherwise give Implicit a solver with more steps"
)
_UNSOLVED = (
    "the inner problem is far from solved, so its implicit gradient is not that of the solution; "
    "raise the solver's max_steps, or use Unrolled() for the gradient of the steps it took"
)


def solve_and_check(
    solve: Callable[[Tensor, AdjointSystem], Tensor],
    v: Tensor,
    system: AdjointSystem,
    solver: Solver,
) -> Tensor:
    """Solve `Aᵀu = v` row by row, and again as one problem if the rows prove to interact."""
    if torch.compiler.is_compiling():
        # One graph can neither solve again nor warn.
        u = solve(v, system)
        if system.problem.layout.batched:
            odd = torch.arange(v.shape[0], device=v.device) % 2 == 1
            assert_on_device(~_interact(system, u, odd).any(), COUPLED)
        return u
    lenient, report, groups = copy.copy(system), system.report, system.problem._groups
    lenient.strict = False
    u = solve(v, lenient)
    if report.residual is None or not (v.numel() or groups):  # a subclass's own adjoint
        return u
    warm = system.guess is not None and report.products <= 1 and not groups
    claimed = report.residual.nan_to_num(0, 0).reshape(-1)
    claimed = claimed.amax() if v.numel() else claimed.sum()
    errors = v.new_zeros(len(v)) if warm else _errors(u, v, system)
    measured, failures = errors.square().sum().sqrt(), {}
    if system.problem.layout.batched and (len(v) > 1 or groups):
        autocast = system.problem.cell.autocast
        rounding = torch.finfo(autocast).eps if autocast else 32 * torch.finfo(v.dtype).eps
        suspect = measured > (2 * claimed + rounding).clamp(max=0.05)
        if not (solver.stops_early or (can_peek(v) and not groups)):
            failures[COUPLED] = measured > 2 * claimed + 0.05
        elif any_of([suspect], v.device, groups)[0]:
            worst = errors == errors.amax() if v.numel() else errors > 0
            if any_of([_interact(system, u, worst)], v.device, groups)[0]:
                u = solve(v.reshape(1, -1), lenient._mapped(partial(_merged, len(v)))).view_as(v)
                claimed = report.residual.nan_to_num(0, 0).amax()
                measured = _errors(u, v, system).square().sum().sqrt()
                assert report.converged is not None
                report.residual = report.residual.expand(len(v))
                report.converged = report.converged.expand(len(v))
    system._require_convergence(solver)
    failed = torch.maximum(measured, claimed) > _limit(solver, system)
    failures = {_NO_MINIMUM if system.symmetric else _FAILED: failed} | failures
    for message, flag in failures.items():
        when_true(flag, partial(warn, message), wait=solver.stops_early)
    return u


def _limit(solver: Solver, system: AdjointSystem) -> float:
    """The relative residual that counts as failure. A short budget or a loose tolerance is a
    choice, so less is asked of it."""
    budget = 0.05 if solver.max_steps >= 30 else 0.5 if solver.max_steps >= 8 else 2.0
    return torch.inf if solver.atol else max(budget, 2 * solver.tolerance(system.z.dtype))


def _errors(u: Tensor, v: Tensor, system: AdjointSystem) -> Tensor:
    """Each row's `‖v − Aᵀu‖`, relative to the whole of `v`. It is measured afresh and with one
    scale for all rows, because the solver's own figure is void if they interact."""
    scale = _common_scale(v)
    v = v / scale
    lengths = norm(v).nan_to_num(0, 0)
    errors = norm(v - system.apply_transposed(u / scale))
    return (errors / lengths.square().sum().sqrt()).nan_to_num(0, 0)


def _common_scale(v: Tensor) -> Tensor:
    return magnitude(v.nan_to_num(0, 0, 0).reshape(1, -1))


def _interact(system: AdjointSystem, u: Tensor, rows: Tensor) -> Tensor:
    """Where a product reaches `rows` from the others. Independent rows get exactly zero."""
    probe = (u / _common_scale(u)).nan_to_num(0, 0, 0).masked_fill(rows[:, None], 0)
    return rows & (norm(system.apply_transposed(probe)) > 0)


def _merged(rows: int, operator: Operator) -> Operator:
    return lambda v: operator(v.reshape(rows, -1)).reshape(1, -1)


def check_inner_solution(u: Tensor, v: Tensor, system: AdjointSystem) -> None:
    """Warn if a root or a minimum is far off. `‖u‖ / ‖v‖` shows how large `A⁻¹` is, and so how
    far the residual puts the solution."""
    point, solver = system.problem.final, system.solver
    if point is None or point.norm.shape != v.shape[:1]:
        return
    tol = max(solver.tolerance(v.dtype), 1e-3)
    scale = magnitude(v)
    distance = point.norm * norm(u / scale) / norm(v / scale)
    far = (point.norm > solver.atol + tol * point.scale) & (distance > 0.1 * norm(point.z))
    when_true(far, partial(warn, _UNSOLVED), wait=solver.stops_early)
