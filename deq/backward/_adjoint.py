"""A backward method, bound to the system of one solve."""

from __future__ import annotations

import copy
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq import _compat
from deq._cell.evaluator import Evaluation, Evaluator
from deq._cell.modes import full_precision
from deq._core.rows import Operator, common_magnitude, select
from deq.backward._checks import check_inner_solution, solve_and_check
from deq.backward.base import Backward
from deq.backward.implicit import Implicit, linear_solver
from deq.backward.jacobian_free import JacobianFree
from deq.backward.phantom import Phantom
from deq.backward.shine import SHINE
from deq.backward.system import AdjointSystem, mapped, spans_ranks
from deq.solution import BackwardReport
from deq.solvers._forward import Attempt, ForwardSolve
from deq.solvers._verdict import Verdict
from deq.solvers.base import Solver

_TILE = 2**20
"""The most numbers in the right-hand sides that are solved at once."""


class Result(NamedTuple):
    """What a `Solution` is made of. Its tensors are the evaluator's matrices."""

    evaluator: Evaluator
    z: Tensor
    """The solution, with its gradient."""
    verdict: Verdict
    iterates: dict[int, Tensor]
    evaluation: Evaluation | None = None
    """The last one that the gradient passes through."""

    @classmethod
    def of(
        cls,
        forward: ForwardSolve,
        attempt: Attempt,
        z: Tensor,
        evaluation: Evaluation | None = None,
    ) -> Result:
        """Conclude the solve, which warns or raises if it failed."""
        verdict = forward.conclude(attempt)
        return cls(attempt.evaluator, z, verdict, attempt.evidence.run.iterates, evaluation)


def is_exact(method: Backward) -> bool:
    """Whether its `adjoint` solves the system, so that forward mode and any order may use it."""
    return isinstance(method, Implicit) or method.order > 1


def _passes_through(method: Backward) -> bool:
    """Whether its `adjoint` gives `v` back, so that scaling that would only cost kernels."""
    return type(method) in (JacobianFree, Phantom) and not method.needs_products


def adjoint_of(method: Backward, v: Tensor, system: AdjointSystem) -> Tensor:
    """`method.adjoint`, for a `v` of any size, and checked if it is meant to solve the system."""
    if _passes_through(method):
        return v
    solver = _solver_to_check(method, system)
    if solver is None:
        return _scaled_adjoint(method, v, system)
    return solve_and_check(partial(_scaled_adjoint, method), v, system, solver)


def _solver_to_check(method: Backward, system: AdjointSystem) -> Solver | None:
    """The linear solver by which the method aims at the exact gradient, if it does."""
    if isinstance(method, Implicit):
        return linear_solver(method, system)
    refine = method.refine if isinstance(method, (SHINE, JacobianFree)) else None
    return refine if isinstance(refine, Solver) and refine.stops_early else None


def _scaled_adjoint(method: Backward, v: Tensor, system: AdjointSystem) -> Tensor:
    scale = (
        common_magnitude(v, system.problem.groups)
        if spans_ranks(system)
        else system.space.magnitude(v)
    )
    if (guess := system.guess) is not None:
        system = copy.copy(system)
        system.guess = select(guess.isfinite().all(1), guess / scale, 0.0)
    return method.adjoint(v / scale, system) * scale


def system_of(
    attempt: Attempt, r: Tensor, strict: bool, adjoint0: Any, report: BackwardReport
) -> AdjointSystem:
    """The adjoint system at an attempt's solution, where `r` is the residual with its graph."""
    evaluator, solver = attempt.evaluator, attempt.evidence.solver
    guess = None if adjoint0 is None else evaluator.layout.flatten(adjoint0, "adjoint0")
    return AdjointSystem(evaluator, attempt.z, r, solver, attempt.estimate, guess, report, strict)


@dataclass(eq=False)
class Adjoint:
    """What the autograd nodes of one solve share."""

    method: Backward
    held: AdjointSystem | None

    @property
    def system(self) -> AdjointSystem:
        if self.held is None:
            raise RuntimeError(
                "Trying to backward through the graph a second time: the solve has already been "
                "freed. Pass retain_graph=True to the first backward call."
            )
        return self.held

    def solve(self, v: Tensor) -> Tensor:
        """`A⁻ᵀv` for the caller's own gradient, which the solve's report describes."""
        system, method, u = self.system, self.method, v
        system.report.products = 0
        if not _passes_through(method):
            with full_precision(v.device), _settings(system):
                u = adjoint_of(method, v, system)
                is_informed = method.needs_products or system.estimate
                if is_informed and system.problem.kind != "fixed_point":
                    check_inner_solution(u, v, system)
        system.report.adjoint = system.problem.layout.for_gradients().unflatten(u.detach())
        return u

    def release(self) -> None:
        """Free the system, unless the backward pass that is running keeps its graph."""
        if not _compat.retains_graph():
            self.held = None

    def solve_each(self, stack: Tensor, transposed: bool) -> Tensor:
        """`A⁻ᵀv` if `transposed`, or else `A⁻¹v`, for each matrix `v` of a stack."""
        system = copy.copy(self.system)
        system.guess, system.report = None, BackwardReport()
        system = system if transposed else system.transposed()
        count = len(stack)
        together = is_exact(self.method) and system.estimate is None
        size = max(_TILE // max(stack[0].numel(), 1), 1) if together and count else 1
        results = []
        with full_precision(stack.device), _settings(system):
            for part in stack.split(size) if count else ():
                tiled = system if len(part) == 1 else mapped(system, partial(_tiled, len(part)))
                results.append(adjoint_of(self.method, part.flatten(0, 1), tiled).view_as(part))
        return torch.cat(results) if count else stack.clone()

    def refusal(self, order: int) -> RuntimeError:
        return RuntimeError(
            f"{self.method} gives derivatives up to order {order} only; for "
            f"create_graph=True use backward=Implicit(max_order={order + 1}) or Unrolled()"
        )


def _settings(system: AdjointSystem) -> AbstractContextManager[Any]:
    return _compat.compiler_settings() if system.z.requires_grad else nullcontext()


def _tiled(count: int, product: Operator) -> Operator:
    return lambda v: torch.vmap(product)(v.unflatten(0, (count, -1))).flatten(0, 1)
