"""The autograd Function that gives a solution its gradient.

A solution `z` gets the derivative of `z + A⁻¹ r(z)`, with `z` and `A` held constant. That is a
Newton step, and each further step from the result, with the same `A`, makes one more order of
derivative exact. So no order needs to know what the function closes over.

Those further steps are made in the forward pass. By the time a second derivative is asked for, the
function may be another one: `functional_call` has put its weights back, or a loop has moved on.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq.backward._adjoint import Adjoint, Result, system_of
from deq.backward._higher_order import OrderLimit, inverse_product
from deq.backward._recompute import can_recompute
from deq.backward.base import Backward
from deq.backward.shine import SHINE
from deq.solution import BackwardReport
from deq.solvers._forward import ForwardSolve


class _NewtonStep(torch.autograd.Function):
    """Has the value of `z` and the derivative of `z + A⁻¹ r`. `level` counts earlier steps."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, r: Tensor, adjoint: Adjoint, level: int) -> Tensor:
        ctx.adjoint, ctx.level = adjoint, level
        ctx.set_materialize_grads(False)
        return z.detach()

    @staticmethod
    def backward(ctx: Any, v: Tensor | None) -> tuple[Tensor | None, Tensor | None, None, None]:
        adjoint: Adjoint = ctx.adjoint
        order, u = adjoint.method.order, None
        if v is not None and torch.is_grad_enabled():
            if order == 1:
                raise adjoint.refusal(order)
            outermost, r = ctx.level == order - 1, adjoint.system.r
            u = inverse_product(v, r, adjoint, transposed=True, reported=outermost)
            if outermost:
                u = u + OrderLimit.apply(r, adjoint, order, order - 1)
        elif v is not None and ctx.level:
            # A first derivative needs the first step alone. The others get zeros rather than None,
            # which a hook in the cell would not expect.
            u = torch.zeros_like(adjoint.system.r)
        elif v is not None and _compat.in_torch_func():
            u = inverse_product(v, adjoint.system.r, adjoint, transposed=True)
        elif v is not None and _compat.is_batched_gradient(v):
            u = _compat.map_batched_gradient(partial(adjoint.solve_each, transposed=True), v)
        elif v is not None:
            u = adjoint.solve(v)
        if order == 1:  # This is then the only node that uses the system. Otherwise see `_release`.
            adjoint.release()
        return (v if ctx.level else None), u, None, None


def _release(reference: weakref.ref[Adjoint], _: Tensor | None) -> None:
    """Free the system with the graph of its residual, or it would last as long as the loss.

    Every node that uses the system has that residual as an input, so by now they have all run. No
    other order is certain: a GPU's backward thread numbers its nodes apart from the caller's.
    """
    if (adjoint := reference()) is not None:
        adjoint.release()


def solve(method: Backward, forward: ForwardSolve, adjoint0: Any, report: BackwardReport) -> Result:
    """Run the forward solve, and return its solution with the gradient that `method` gives it."""
    with torch.no_grad():
        attempt = forward.solve(_preparation(method, forward), method.needs_estimate)
    evaluator = attempt.evaluator
    value, r, evaluation = evaluator.build_graph(method.graph, attempt.z)
    result = Result.of(
        forward, attempt, value.detach() if value.requires_grad else value, evaluation
    )
    if not (r.requires_grad and evaluator.needs_gradient(r)):
        return result
    adjoint = Adjoint(method, system_of(attempt, r, forward.strict, adjoint0, report))
    if method.order > 1:
        r.register_hook(partial(_release, weakref.ref(adjoint)))
    elif type(method) is SHINE and not method.needs_products and evaluator.kind == "fixed_point":
        # SHINE will never read the residual, so free that. The system only needs some tensor there.
        adjoint.system.r, evaluator.final = attempt.z, None
    value = _NewtonStep.apply(result.z, r, adjoint, 0)
    for level in range(1, method.order):
        value = _NewtonStep.apply(value, evaluator.evaluate(value).r, adjoint, level)
    return Result(evaluator, value, result.verdict, result.iterates, evaluation)


def _preparation(method: Backward, forward: ForwardSolve) -> Callable[[Tensor], Tensor] | None:
    """What the method's `graph` needs done to its `z`, or `None` if it keeps no graph."""
    cell = forward.cell
    if (
        isinstance(method, SHINE)
        and method.recompute
        and can_recompute(cell, forward.equation.kind)
    ):
        return None
    return cell.tracker.track if method.needs_products else Tensor.detach
