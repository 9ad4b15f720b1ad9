"""Checks of a gradient, so that a grossly wrong one doesn't pass in silence."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq._cell.jacobian import reaches
from deq._compat import assert_on_device
from deq._core.advice import advice
from deq._core.host import any_of, can_peek, when_true
from deq._core.rows import common_magnitude
from deq.backward.system import AdjointSystem, merged, require_convergence, spans_ranks
from deq.solvers._failures import COUPLED
from deq.solvers.base import Solver

_AMPLE = 30
"""With this many steps, a linear solver is meant to converge."""
_FAILED = advice(
    "the implicit gradient did not converge, so it is wrong. Give Implicit a solver with more "
    "steps, such as GMRES(max_steps=500, memory=200). If that fails too, I − J may be singular, as "
    "when the solution isn't unique: remove that freedom, or use Unrolled(). A system that is not "
    "symmetric needs GMRES rather than CG",
    "the-gradient-did-not-converge",
)
_NO_MINIMUM = advice(
    "the implicit gradient did not converge, so it is wrong. The solution may not be a strict "
    "minimum: add a penalty. Otherwise give Implicit a solver with more steps",
    "the-gradient-did-not-converge",
)
_UNSOLVED = advice(
    "the inner problem is far from solved, so its implicit gradient is not that of the solution; "
    "raise the solver's max_steps, or use Unrolled() for the gradient of the steps it took",
    "the-inner-problem-is-unsolved",
)


def solve_and_check(
    solve: Callable[[Tensor, AdjointSystem], Tensor],
    v: Tensor,
    system: AdjointSystem,
    solver: Solver,
) -> Tensor:
    """Solve `Aᵀu = v` row by row, and again as one problem if the rows prove to interact."""
    problem, report = system.problem, system.report
    if problem.compiled:  # A compiled graph can neither solve again nor warn.
        u = solve(v, system)
        if problem.layout.batched:
            worst = _worst_sample(_errors(u, v, system), system)
            assert_on_device(
                ~reaches(system.apply_transposed, u, worst, system.space).any(), COUPLED
            )
        return u
    lenient, groups = copy.copy(system), problem.groups
    lenient.strict = False
    u = solve(v, lenient)
    if report.residual is None or not (v.numel() or groups):  # a subclass may make no solve
        return u
    # A solve that stopped at the caller's guess has just measured its residual.
    warm = system.guess is not None and report.products <= 1 and not groups
    errors = v.new_zeros(len(v)) if warm else _errors(u, v, system)
    # If rows are tied, the residual that the solver claims is smaller than the true one.
    claimed, measured = _worst(report.residual), torch.linalg.vector_norm(errors)
    claim_limit, limit = _limits(solver, system)
    failed = (claimed > claim_limit) | (measured > limit)
    is_one_problem = spans_ranks(system)
    if not is_one_problem and (groups or (problem.layout.batched and len(v) > 1)):
        rounding = max(problem.precision.rounding, 32 * _eps(v))
        suspect = failed | (measured > 2 * claimed + rounding)
        if solver.max_steps >= _AMPLE or system.strict:
            assert report.converged is not None
            suspect = suspect | (~report.converged.all() & solver.stops_early)
        if not solver.stops_early and (groups or not can_peek(v)):
            coupled = measured > 2 * claimed + (problem.noise or 0.01)
            when_true(coupled, partial(problem.cell.reporter.fail, COUPLED), wait=False)
            failed = failed & ~coupled
        elif _confirmed(suspect, system, u, errors):
            u = solve(v.reshape(1, -1), merged(lenient, len(v))).view_as(v)
            is_one_problem = True
            assert report.converged is not None
            if problem.layout.batched:
                samples = problem.layout.samples if len(v) == problem.layout.batch else (len(v),)
                report.residual = report.residual.expand(samples)
                report.converged = report.converged.expand(samples)
            errors = _errors(u, v, system)
            measured = torch.linalg.vector_norm(errors)
            failed = (_worst(report.residual) > claim_limit) | (measured > limit)
    if solver.stops_early and limit < torch.inf:
        # On a singular system a solver's own figure can be zero, for a huge and meaningless `u`.
        wrong = (errors > limit / 2) & (measured > limit)
        wrong = wrong if is_one_problem else wrong | _is_singular(u, v, system)
        failed = failed | wrong.any()
        _take_back_convergence(system, wrong)
    require_convergence(system, solver)
    message = _NO_MINIMUM if system.symmetric else _FAILED
    when_true(failed, partial(problem.cell.reporter.fail, message), wait=solver.stops_early)
    return u


def _growth(u: Tensor, v: Tensor, system: AdjointSystem) -> Tensor:
    """`‖u‖ / ‖v‖` for each sample, at any size of `v`."""
    scale = system.space.magnitude(v)
    return system.space.norm(u / scale) / system.space.norm(v / scale)


def _is_singular(u: Tensor, v: Tensor, system: AdjointSystem) -> Tensor:
    """Where `A⁻¹` is so large that the fixed point's own error could move it by its whole size."""
    problem, point = system.problem, system.problem.final
    if problem.kind != "fixed_point" or point is None or point.norm.shape != v.shape[:1]:
        return v.new_zeros(len(v), dtype=torch.bool)
    growth = _growth(u, v, system)
    return (growth > 1e4) & (growth * (problem.reported(point) + _eps(v)) > 0.3)


def _take_back_convergence(system: AdjointSystem, wrong: Tensor) -> None:
    report, layout = system.report, system.problem.layout
    assert report.converged is not None and report.residual is not None
    wrong = layout.per_sample(wrong) if len(wrong) == layout.batch else wrong
    wrong = wrong if wrong.shape == report.converged.shape else wrong.any()
    report.converged = report.converged & ~wrong
    report.residual = torch.where(wrong, report.residual.clamp(min=1), report.residual)


def _confirmed(suspect: Tensor, system: AdjointSystem, u: Tensor, errors: Tensor) -> bool:
    """Whether the rows interact. That takes a product, so it is only asked of a `suspect` solve."""
    groups = system.problem.groups
    if not any_of([suspect], u.device, groups)[0]:
        return False
    row = _worst_sample(errors, system)
    if groups and torch.distributed.get_rank(groups[0]) == 0:
        # Rank 0 sends no probe, so any product that it sees comes from another rank.
        row = torch.ones_like(row)
    elif groups and len(row) == 1:
        row = torch.zeros_like(row)
    return any_of([reaches(system.apply_transposed, u, row, system.space)], u.device, groups)[0]


def _worst_sample(errors: Tensor, system: AdjointSystem) -> Tensor:
    """The rows of the sample with the largest error."""
    worst = errors.argmax() if len(errors) else 0
    row = torch.arange(len(errors), device=errors.device) == worst
    return ~system.space.all(~row[:, None])


def _limits(solver: Solver, system: AdjointSystem) -> tuple[float, float]:
    """The relative residuals that count as failure: the solver's own figure for any row, and the
    measured one for the batch. A short budget or a loose tolerance is a choice, and no failure."""
    if solver.atol or solver.max_steps < 8:
        return torch.inf, torch.inf
    ample = solver.max_steps >= _AMPLE
    limit = max(0.05 if ample else 0.5, 2 * solver.tolerance(system.z.dtype))
    if not (ample and solver.stops_early):
        return limit, limit
    own = max(0.01, system.problem.noise, 2 * solver.tolerance(system.z.dtype))
    return own, max(own, limit)


def _eps(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps


def _worst(residuals: Tensor) -> Tensor:
    """A non-finite gradient is passed on as it is, for loss scaling to deal with."""
    return pad(residuals.reshape(-1).nan_to_num(0, 0), (0, 1)).amax()


def _errors(u: Tensor, v: Tensor, system: AdjointSystem) -> Tensor:
    """Each row's `‖v − Aᵀu‖`, relative to the whole of `v`. It is measured afresh and with one
    scale for all rows, because the solver's own figure is void if they interact."""
    scale = common_magnitude(v, system.problem.groups)
    v = v / scale
    lengths = system.space.norm(v).nan_to_num(0, 0)
    errors = system.space.norm(v - system.apply_transposed(u / scale))
    return (errors / lengths.square().sum().sqrt()).nan_to_num(0, 0)


def check_inner_solution(u: Tensor, v: Tensor, system: AdjointSystem) -> None:
    """Warn if a root or a minimum is far off. `‖u‖ / ‖v‖` shows how large `A⁻¹` is, and so how
    far the residual puts the solution."""
    point, solver = system.problem.final, system.solver
    if point is None or point.norm.shape != v.shape[:1]:
        return
    tol = max(solver.tolerance(v.dtype), 1e-3)
    distance = point.norm * _growth(u, v, system)
    far = (point.norm > solver.atol + tol * point.scale) & (
        distance > 0.1 * system.space.norm(point.z)
    )
    when_true(far, partial(system.problem.cell.reporter.fail, _UNSOLVED), wait=solver.stops_early)
