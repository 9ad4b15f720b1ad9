"""Autograd Functions that can be differentiated again, and that `torch.func` can transform."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq.backward._adjoint import Adjoint, is_exact


class _Product:
    """Which product a node makes. It is not a tuple, because `torch.func` would take that apart."""

    def __init__(self, adjoint: Adjoint, transposed: bool, known: str = "") -> None:
        """`known` is "zero" for a product whose value isn't needed, and "reported" for the one
        that gives the caller's own gradient, which `Solution.report` describes."""
        self.adjoint, self.transposed, self.known = adjoint, transposed, known


def inverse_product(
    x: Tensor, anchor: Tensor, adjoint: Adjoint, transposed: bool, reported: bool = False
) -> Tensor:
    """`A⁻ᵀx` if `transposed`, or else `A⁻¹x`, differentiable in `x` to any order.

    `anchor` is the residual whose graph the products use. As an input it makes this node run before
    that graph is freed, and tells a vmap over problems from one over right-hand sides.
    """
    product = _Product(adjoint, transposed, "reported" if reported else "")
    return _InverseProduct.apply(x[None], anchor, product)[0]


def newton_step(r: Tensor, anchor: Tensor, adjoint: Adjoint) -> Tensor:
    """Zeros, with the derivative of `A⁻¹r`."""
    return _InverseProduct.apply(r[None], anchor, _Product(adjoint, False, "zero"))[0]


class _InverseProduct(torch.autograd.Function):
    """Takes a stack of right-hand sides, `(count, batch, n)`. `A` is a constant, so the derivative
    in either mode is the same Function."""

    @staticmethod
    def forward(stack: Tensor, anchor: Tensor, product: _Product) -> Tensor:
        adjoint = product.adjoint
        if product.known == "zero":
            return torch.zeros_like(stack)
        solve = partial(adjoint.solve_each, transposed=product.transposed)
        if _compat.is_batched_gradient(stack):
            return _compat.map_batched_gradient(
                lambda stacks: solve(stacks.flatten(0, 1)).view_as(stacks), stack
            )
        if product.known == "reported" and len(stack) == 1:
            return adjoint.solve(stack[0])[None].clone()
        return solve(stack)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, anchor, ctx.product = inputs
        # The anchor is not saved, so that a backward pass that keeps no graph leaves it usable.
        ctx.anchor = anchor

    @staticmethod
    def backward(ctx: Any, stack: Tensor) -> tuple[Tensor, None, None]:
        product = ctx.product
        known = "reported" if product.known == "zero" else ""
        back = _Product(product.adjoint, not product.transposed, known)
        return _InverseProduct.apply(stack, ctx.anchor, back), None, None

    @staticmethod
    def jvp(ctx: Any, stack: Tensor, *_: Any) -> Tensor:
        adjoint = ctx.product.adjoint
        if not is_exact(adjoint.method):
            raise NotImplementedError(
                f"{adjoint.method} only estimates a gradient, and has no forward mode; "
                "use backward=Implicit() or Unrolled()"
            )
        return _InverseProduct.apply(
            stack, ctx.anchor.detach(), _Product(adjoint, ctx.product.transposed)
        )

    @staticmethod
    def vmap(
        info: Any, axes: Any, stack: Tensor, anchor: Tensor, product: _Product
    ) -> tuple[Tensor, int]:
        size = info.batch_size
        stack = stack.expand(size, *stack.shape) if axes[0] is None else stack.movedim(axes[0], 0)
        if axes[1] is None:  # more right-hand sides for the same problems
            result = _InverseProduct.apply(stack.flatten(0, 1), anchor, product)
            return result.unflatten(0, stack.shape[:2]), 0
        # More problems, which the forward solve has folded into its batch in the same order.
        stack, anchor = stack.transpose(0, 1), anchor.movedim(axes[1], 0).flatten(0, 1)
        result = _InverseProduct.apply(stack.flatten(1, 2), anchor, product)
        return result.unflatten(1, stack.shape[1:3]), 1


class OrderLimit(torch.autograd.Function):
    """Zeros that raise when they are differentiated more than `spare` times. Beyond `order`, the
    Newton steps would give a wrong derivative in silence."""

    @staticmethod
    def forward(r: Tensor, adjoint: Adjoint, order: int, spare: int) -> Tensor:
        return torch.zeros_like(r)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.r, ctx.adjoint, ctx.order, ctx.spare = inputs

    @staticmethod
    def _derivative(ctx: Any) -> Tensor:
        if ctx.spare == 0:
            raise ctx.adjoint.refusal(ctx.order)
        return OrderLimit.apply(ctx.r, ctx.adjoint, ctx.order, ctx.spare - 1)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None, None, None]:
        return OrderLimit._derivative(ctx), None, None, None

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        # The forward-mode transforms were counted before the solve, so only this derivative needs a
        # check.
        if ctx.spare == 0:
            raise ctx.adjoint.refusal(ctx.order)
        return torch.zeros_like(ctx.r)

    @staticmethod
    def vmap(info: Any, axes: Any, r: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return OrderLimit.apply(r, *rest), axes[0]
