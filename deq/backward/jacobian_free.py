"""Jacobian-free backpropagation."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from deq.backward.base import Backward, check_refine
from deq.backward.system import AdjointSystem
from deq.solvers.base import Solver


@dataclass(frozen=True)
class JacobianFree(Backward):
    """Differentiate one evaluation at the solution, so that `u = v` (Fung et al., 2022).

    Args:
        refine: Improve `u` by this many Broyden steps on `Aᵀu = v`, one product each, or by a
            solver.

    Examples:
        >>> import deq, torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> backward = deq.JacobianFree()
        >>> z = deq.fixed_point(lambda z: z / 2 + x, torch.zeros(1), backward=backward).value
        >>> torch.autograd.grad(z, x)
        (tensor([1.]),)
    """

    refine: int | Solver = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_refine(self.refine)

    @property
    def needs_products(self) -> bool:
        return self.refine != 0

    def adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        if self.refine == 0:
            return v
        return system.solve(self.refine, v, v if system.guess is None else system.guess)
