"""Differentiating by the solver's own iterate, for products with `A = −∂r/∂z` at one point."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from deq._core.rows import Operator, pull_back
from deq._core.space import Space


class _Track(torch.autograd.Function):
    """Makes `z` differentiable. Were `z` a leaf instead, the graph would keep it and its `.grad`
    for as long as the caller keeps the loss."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, empty_leaf: Tensor, owner: object) -> Tensor:
        ctx.owner = owner
        ctx.set_materialize_grads(False)
        return z.detach()

    @staticmethod
    def backward(ctx: Any, _: Tensor | None) -> tuple[None, None, None]:
        return None, None, None


class Tracker:
    """Tells the iterates of one solve from everything else that a result depends on."""

    _has_tracked = False

    def track(self, z: Tensor) -> Tensor:
        """`z` as a tensor to differentiate by, still tied to its history while gradients are on."""
        if torch.compiler.is_compiling():
            raise ValueError(
                "a solver that differentiates in its steps can't be exported or compiled whole; "
                "use Broyden, Anderson or Picard (with deq-train export: -s Broyden)"
            )
        if torch.is_grad_enabled() and z.requires_grad:
            return z.view_as(z)
        self._has_tracked = True
        with torch.enable_grad():
            return _Track.apply(z.detach(), z.new_empty(0).requires_grad_(), self)

    def needs_gradient(self, output: Tensor) -> bool:
        """Whether `output` depends on any leaf, other than through a tracked iterate."""
        if not self._has_tracked:
            return output.requires_grad
        pending: list[Any] = [output.grad_fn]
        seen = set()
        while pending:
            node = pending.pop()
            if node is None or node in seen or getattr(node, "owner", None) is self:
                continue
            if not (parents := node.next_functions):  # Only a leaf's node has none.
                return True
            seen.add(node)
            pending += [parent for parent, _ in parents]
        return False


class Products:
    """`Aᵀv` as it is given, and `A v` by differentiating that with `torch.func`."""

    def __init__(self, transposed: Operator) -> None:
        self._transposed = transposed

    def transposed(self, v: Tensor) -> Tensor:
        return self._transposed(v)

    def apply(self, v: Tensor) -> Tensor:
        return torch.func.vjp(self._transposed, torch.zeros_like(v))[1](v)[0]


class GraphProducts(Products):
    """The same from the autograd graph of `r`. If `differentiable`, the products have a graph."""

    def __init__(self, r: Tensor, z: Tensor, differentiable: bool = False) -> None:
        self._r, self._z, self._differentiable = r, z, differentiable
        self._dual: tuple[Tensor, Tensor] | None = None

    def transposed(self, v: Tensor) -> Tensor:
        return -pull_back(self._r, self._z, v, self._differentiable)

    def apply(self, v: Tensor) -> Tensor:
        if self._dual is None:
            with torch.enable_grad():
                dummy = torch.zeros_like(self._z, requires_grad=True)
                self._dual = pull_back(self._r, self._z, dummy, create_graph=True), dummy
        return -pull_back(*self._dual, v, self._differentiable)


def reaches(product: Operator, like: Tensor, rows: Tensor, space: Space) -> Tensor:
    """Those of `rows` that the product reaches from the others. Independent rows get zero."""
    # Any dense vector without a pattern will do, and this one leaves the generator alone.
    probe = torch.arange(1, like.numel() + 1, device=like.device).to(like.dtype).sin()
    return rows & (space.norm(product(probe.view(like.shape).masked_fill(rows[:, None], 0))) > 0)


def tied_rows(product: Operator, like: Tensor, space: Space, bits: int = 64) -> Tensor:
    """The rows that the product reaches from another sample. Any two samples differ in some bit of
    their numbers, so two products for each bit try every pair. Fewer `bits` try most pairs."""
    numbers = space.largest(torch.arange(len(like), device=like.device))
    found = torch.zeros_like(numbers, dtype=torch.bool)
    for bit in range(min(max(len(like) - 1, 0).bit_length(), bits)):
        half = (numbers // 2**bit % 2).bool()
        found = found | reaches(product, like, half, space) | reaches(product, like, ~half, space)
    return found
