"""Backpropagation through the solver."""

from __future__ import annotations

from dataclasses import dataclass

from deq.backward.base import Backward
from deq.solvers.base import Solver


@dataclass(frozen=True)
class Unrolled(Backward):
    """Differentiate through the solver's own steps: iterative differentiation, ITD.

    This is the exact derivative, to any order, of what was computed. Memory grows with the
    steps. It nears the derivative of the solution only after many steps, so a warm start that
    converges at once gives a poor gradient, or none.

    Examples:
        >>> import deq, torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> options = dict(solver=deq.Picard(max_steps=3), backward=deq.Unrolled())
        >>> z = deq.fixed_point(lambda z: z / 2 + x, torch.zeros(1), **options).value
        >>> torch.autograd.grad(z, x)
        (tensor([1.7500]),)
    """

    unrolls = True

    def check(self, solver: Solver, kind: str) -> None:
        if solver.uses_opa:
            raise ValueError(
                "Unrolled cannot differentiate OPA's updates; drop opa_every, or use "
                "backward=SHINE()"
            )
