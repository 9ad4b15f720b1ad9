"""A solve's gradient inside one compiled graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from deq._cell.jacobian import Products
from deq._cell.modes import full_precision
from deq._cell.traced import TracedCell
from deq._compat import is_exporting, is_iterating_spectral_norm
from deq.backward._adjoint import Result, adjoint_of
from deq.backward.base import Backward
from deq.backward.system import AdjointSystem
from deq.solution import BackwardReport
from deq.solvers._forward import ForwardSolve


class _NewtonStep(torch.autograd.Function):
    """Has the value of `z`, and sends `adjoint(v)` back through `r`."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, r: Tensor, adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return z.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[None, Tensor, None]:
        return None, ctx.adjoint(v), None


class _TracedSystem(AdjointSystem):
    """Takes its products from `torch.func.vjp`, since a compiler can't follow `autograd.grad`."""

    product: Callable[[Tensor], tuple[Tensor]]

    def apply_transposed(self, u: Tensor) -> Tensor:
        return -self.product(u)[0]

    def apply(self, u: Tensor) -> Tensor:
        return Products(self.apply_transposed).apply(u)


def solve(method: Backward, forward: ForwardSolve, adjoint0: Any) -> Result:
    """Run the forward solve, and return its solution with the first derivative."""
    with torch.no_grad():
        attempt = forward.solve(Tensor.detach, method.needs_estimate)
    problem, z, estimate, cell = attempt.evaluator, attempt.z, attempt.estimate, forward.cell
    assert isinstance(cell, TracedCell)
    value, r, evaluation = problem.build_graph(method.graph, z)
    if is_exporting():  # an exported program keeps no backward rule
        return Result.of(forward, attempt, value, evaluation)
    guess = None if adjoint0 is None else problem.layout.flatten(adjoint0, "adjoint0")

    def adjoint(v: Tensor) -> Tensor:
        # The backward pass is traced apart, and may change only what it has made itself.
        again = problem.for_cell(cell.copy())
        report = BackwardReport()
        system = _TracedSystem(again, z, z, forward.solver, estimate, guess, report, False)
        if method.needs_products:
            system.product = torch.func.vjp(lambda z: again.point_at(z).r, z)[1]
        with full_precision(v.device):
            return adjoint_of(method, v, system)

    # The backward pass is traced within this call. Spectral norm assigns to its own buffers in
    # training mode, which is refused there, and it has taken its one step already.
    modules = list(cell.f.modules()) if isinstance(cell.f, nn.Module) else []
    iterating = [m for m in modules if method.needs_products and is_iterating_spectral_norm(m)]
    for module in iterating:
        module.training = False
    value = _NewtonStep.apply(value.detach(), r, adjoint)
    for module in iterating:
        module.training = True
    return Result.of(forward, attempt, value, evaluation)
