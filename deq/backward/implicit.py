"""The exact implicit gradient."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.checks import check_int
from deq.backward.base import Backward, check_linear_solver
from deq.backward.system import AdjointSystem
from deq.solvers.base import Solver
from deq.solvers.cg import CG
from deq.solvers.gmres import GMRES


@dataclass(frozen=True)
class Implicit(Backward):
    """The exact gradient, by the implicit function theorem: solve `Aᵀu = v`.

    Args:
        solver: The linear solver. By default it is `GMRES`, or `CG` for a minimum, at least as
            tight and as patient as the forward solver. After a forward solver with `tol=0`
            it takes as many steps as that one. With any solver, a solve that clearly fails warns.
        max_order: The highest derivative to prepare for. Each order costs one evaluation of the
            function and keeps it in memory, so pass 1 if you never use `create_graph=True`.
            `torch.func` transforms get the order that they need, whatever this is.

    Examples:
        >>> import deq, torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> z = deq.fixed_point(lambda z: z / 2 + x, torch.zeros(1), backward=deq.Implicit()).value
        >>> torch.autograd.grad(z, x)
        (tensor([2.]),)
    """

    solver: Solver | None = None
    max_order: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("max_order", self.max_order, 1)
        if self.solver is not None:
            check_linear_solver("solver", self.solver)

    @property
    def needs_estimate(self) -> bool:
        return isinstance(self.solver, GMRES) and self.solver.precondition

    @property
    def order(self) -> int:
        return self.max_order

    def adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        estimate = system.estimate
        preconditioner = None if estimate is None else (estimate.apply_transposed, estimate.apply)
        return system.solve(linear_solver(self, system), v, system.guess, preconditioner)


def linear_solver(method: Implicit, system: AdjointSystem) -> Solver:
    """The method's own solver, or the default that suits this system."""
    if method.solver is not None:
        return method.solver
    forward, dtype = system.solver, system.z.dtype
    kind = CG if system.symmetric else GMRES
    if not forward.stops_early:
        return kind(max_steps=max(forward.max_steps, 1), tol=0)
    usual = kind().tolerance(dtype)
    tol = min(forward.tolerance(dtype) or usual, usual)
    return kind(max_steps=max(forward.max_steps, 200), tol=max(tol, torch.finfo(dtype).eps))
