"""The interface of a backward method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from deq._cell.evaluator import Evaluator
from deq._core.checks import check_int
from deq.backward.system import AdjointSystem
from deq.options import Option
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

    def graph(self, problem: Evaluator, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value of the solve, and the tensor that `u` is sent back through."""
        return z, problem.evaluate(z, record=True).r


def check_linear_solver(name: str, solver: object) -> None:
    """Raise unless `solver` can solve the adjoint system."""
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be a solver such as GMRES(), got {solver!r}")
    if "linear" not in solver.solves or solver.uses_opa:
        raise ValueError(
            f"{name}={solver} cannot solve the backward pass's linear system; "
            "use GMRES(), CG() or Broyden()"
        )


def check_refine(refine: int | Solver) -> None:
    """Raise unless `refine` is a number of steps or a linear solver."""
    if isinstance(refine, Solver):
        check_linear_solver("refine", refine)
    else:
        check_int("refine", refine, 0)
