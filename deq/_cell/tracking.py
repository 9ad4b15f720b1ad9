"""Differentiating by the solver's own iterate, for which no user wants a gradient."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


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
