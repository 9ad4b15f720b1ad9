"""qNBO: a quasi-Newton recursion in the direction of the incoming gradient."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.checks import check_int
from deq.backward.base import Backward
from deq.backward.system import AdjointSystem
from deq.solvers.base import Solver
from deq.solvers.lbfgs import LBFGS
from deq.solvers.quasi_newton import QuasiNewton


@dataclass(frozen=True)
class QNBO(Backward):
    """The hypergradient of qNBO (Fang et al., 2025, algorithms 1 and 3), for `minimize`.

    From a fresh `H`, repeat `u = H v` and add the pair `s`, `∇(z + s) − ∇(z)` for `s` along `u`.
    The difference is taken in the limit of a short `s`, from the stored graph: the objective isn't
    called again, since what it closes over may have changed by the backward pass. The update, BFGS
    or SR1, and its `initial_scale` are the forward solver's; after any other solver it is BFGS.

    Args:
        steps: The paper's `Q`: the result uses `steps − 1` pairs. With 1 it uses the forward
            solver's pairs instead, as `SHINE` does.

    Examples:
        >>> import deq, torch
        >>> x = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        >>> z = deq.minimize(lambda z: z**2 - x * z, x.detach(), backward=deq.QNBO(steps=3)).value
        >>> torch.autograd.grad(z, x)
        (tensor(0.5000, dtype=torch.float64),)
    """

    steps: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("steps", self.steps, 1)

    @property
    def needs_estimate(self) -> bool:
        return self.steps == 1

    @property
    def needs_products(self) -> bool:
        return self.steps > 1

    def check(self, solver: Solver, kind: str) -> None:
        if kind != "minimize":
            raise ValueError(
                "QNBO needs a symmetric Jacobian, so it is for deq.minimize; "
                "use backward=SHINE(refine=5) or Implicit()"
            )
        super().check(solver, kind)

    def adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        if system.estimate is not None:
            return system.estimate.apply(v)
        method = system.solver if isinstance(system.solver, QuasiNewton) else LBFGS()
        estimate = method.estimate(v, self.steps - 1, system.space)
        everyone = v.new_ones(len(v), dtype=torch.bool)
        start = torch.zeros_like(v)
        if system.guess is not None:
            start, v = system.guess, v - system.apply(system.guess)
        for _ in range(self.steps - 1):
            s = system.space.unit(estimate.apply(v))
            estimate.update(s, system.apply(s), everyone)
        return start + estimate.apply(v)
