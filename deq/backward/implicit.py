"""The exact implicit gradient."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.rows import norm
from deq.backward.base import Backward, check_linear_solver
from deq.backward.system import AdjointSystem
from deq.options import check_int
from deq.solvers.base import Solver
from deq.solvers.cg import CG
from deq.solvers.gmres import GMRES

_CLEARLY_WRONG = 0.05


@dataclass(frozen=True)
class Implicit(Backward):
    """The exact gradient, by the implicit function theorem: solve `Aᵀu = v`.

    Args:
        solver: The linear solver. By default it is `GMRES`, or `CG` for a minimum, at least as
            tight and as patient as the forward solver, and a solve that clearly fails warns.
            After a forward solver with `tol=0` it takes as many steps as that one.
        max_order: The highest derivative to prepare for. Each order keeps one evaluation of the
            function in memory, so pass 1 if you never use `create_graph=True`.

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
        solver = self.solver or _default_solver(system, v.dtype)
        estimate = system.estimate
        preconditioner = None if estimate is None else (estimate.apply_transposed, estimate.apply)
        u = system.solve(solver, v, system.guess, preconditioner)
        assumes_symmetry = isinstance(solver, CG) and not solver.normal_equations
        doubtful = self.solver is None or (assumes_symmetry and not system.symmetric)
        if doubtful and solver.stops_early:
            _warn_if_wrong(u, v, system)
        return u


def _default_solver(system: AdjointSystem, dtype: torch.dtype) -> Solver:
    forward = system.solver
    method = CG if system.symmetric else GMRES
    if not forward.stops_early:
        return method(max_steps=max(forward.max_steps, 1), tol=0)
    usual = method().tolerance(dtype)
    tol = min(forward.tolerance(dtype) or usual, usual)
    return method(max_steps=max(forward.max_steps, 200), tol=max(tol, torch.finfo(dtype).eps))


def _warn_if_wrong(u: Tensor, v: Tensor, system: AdjointSystem) -> None:
    # Measured afresh: a Krylov method's own figure is void if the samples interact.
    residual = (norm(v - system.apply_transposed(u)) / norm(v)).nan_to_num(0, 0)
    if (residual > _CLEARLY_WRONG).any():
        causes = (
            "the solution may not be a strict minimum"
            if system.symmetric
            else "I − J may be singular, or not symmetric as CG needs (use GMRES), or the "
            "samples may interact (pass batched=False)"
        )
        warnings.warn(
            f"the implicit gradient did not converge (residual {residual.max():.2g}): {causes}",
            RuntimeWarning,
            stacklevel=2,
        )
