"""The interface of a backward method."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from deq import _compat
from deq._cell.problem import CellProblem
from deq._core.checks import check_int
from deq._core.rows import common_magnitude, magnitude, select
from deq.backward import _autograd, _compiled, _transforms
from deq.backward._checks import solve_and_check
from deq.backward.system import AdjointSystem
from deq.options import Option
from deq.solvers._forward import ForwardSolve
from deq.solvers.base import Solver


@dataclass(frozen=True)
class Backward(Option, abstract=True):
    """How to differentiate a solution. Subclass it as a frozen dataclass, with `adjoint`.

    For the incoming gradient `v`, the exact method solves `Aᵀu = v` and sends `u` back through
    one evaluation of the function at the solution. The others estimate `u`.
    """

    unrolls: ClassVar[bool] = False

    def adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        """Return `u`. Each row of `v` arrives scaled so that its largest entry is about 1."""
        raise NotImplementedError

    @property
    def needs_estimate(self) -> bool:
        """Whether `adjoint` uses `system.estimate`."""
        return False

    @property
    def needs_products(self) -> bool:
        """Whether `adjoint` multiplies by `A` or `Aᵀ`, directly or in `system.solve`."""
        return True

    @property
    def order(self) -> int:
        """The highest derivative that the method gets right; higher ones raise."""
        return 1

    def check(self, solver: Solver, kind: str) -> None:
        """Raise `ValueError` if this method can't follow `solver` on this kind of problem."""
        if self.needs_estimate and not solver.has_estimate:
            example = "LBFGS()" if kind == "minimize" else "Broyden()"
            raise ValueError(
                f"{self} reuses the solver's inverse estimate, and {type(solver).__name__} keeps "
                f"none; use solver={example}, or backward=Implicit() or JacobianFree()"
            )

    def graph(self, problem: CellProblem, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value of the solve, and the tensor that `u` is sent back through."""
        return z, problem.evaluate(z, record=True).r

    def _run(self, forward: ForwardSolve) -> Tensor:
        """Run the forward solve, and return its solution with this method's gradient."""
        if self.unrolls:  # A subclass may set `unrolls` without deriving from Unrolled.
            return forward.unroll()
        if torch.compiler.is_compiling():
            return _compiled.solve(self, forward)
        if _compat.in_transform():
            return _transforms.solve(self, forward)
        forward.problem._wants_estimate = self.needs_estimate
        return _autograd.attach(self, forward, forward.run(self._preparation(forward.problem)))

    def _preparation(self, problem: CellProblem) -> Callable[[Tensor], Tensor] | None:
        """What `graph` needs done to its `z`, or `None` if it can't use a kept evaluation."""
        return problem.tracked if self.needs_products else Tensor.detach

    def _solve(self, v: Tensor, system: AdjointSystem) -> Tensor:
        """`adjoint`, for a `v` of any size, and checked if it is meant to solve the system."""
        solver = self._checked_solver(system)
        if solver is None:
            return self._scaled_adjoint(v, system)
        return solve_and_check(self._scaled_adjoint, v, system, solver)

    def _checked_solver(self, system: AdjointSystem) -> Solver | None:
        """The linear solver whose result is to be checked, if there is one."""
        return None

    def _scaled_adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        scale, guess = magnitude(v), system.guess
        if system._spans_ranks:
            scale = common_magnitude(v, system.problem._groups)
        if guess is not None:
            system = copy.copy(system)
            system.guess = select(guess.isfinite().all(1), guess / scale, 0.0)
        return self.adjoint(v / scale, system) * scale

    @property
    def _is_exact(self) -> bool:
        """Whether `adjoint` solves the system, so that forward mode and any order may use it."""
        return self.order > 1


def check_linear_solver(name: str, solver: object) -> None:
    """Raise unless `solver` can solve the adjoint system."""
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be a solver such as GMRES(), got {solver!r}")
    if "linear" not in solver.solves or solver.uses_opa:
        raise ValueError(
            f"{name}={solver} cannot solve the backward pass's linear system; "
            "use GMRES(), CG() or Broyden()"
        )


def refines_to_tolerance(refine: int | Solver) -> Solver | None:
    """`refine`, if it is a solver with a tolerance, and so aims at the exact gradient."""
    return refine if isinstance(refine, Solver) and refine.stops_early else None


def check_refine(refine: int | Solver) -> None:
    """Raise unless `refine` is a number of steps or a linear solver."""
    if isinstance(refine, Solver):
        check_linear_solver("refine", refine)
    else:
        check_int("refine", refine, 0)
