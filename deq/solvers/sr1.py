"""The symmetric rank-one method."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.rows import divide
from deq._core.space import WHOLE_ROWS, Space
from deq.solvers._low_rank import LowRankEstimate
from deq.solvers.quasi_newton import QuasiNewton


class SR1Estimate:
    """`H = scale · I + Σ u uᵀ / uᵀy`, with `u = s − H y`."""

    def __init__(self, like: Tensor, space: Space, memory: int, scale: float | None) -> None:
        self._terms = LowRankEstimate(like, space, memory, torch.zeros_like, torch.zeros_like)
        self.scale = like.new_full((len(like),), scale or 1.0)
        self.scaled = torch.full_like(self.scale, scale is not None, dtype=torch.bool)

    def update(self, s: Tensor, y: Tensor, mask: Tensor, rescale: bool = True) -> None:
        # The terms build on the scale, so it is set once. The full sᵀy / yᵀy would make uᵀy zero.
        space = self._terms.space
        curvature = space.dot(s, y)
        first = mask & ~self.scaled & (curvature > 0)
        self.scale = torch.where(first, divide(curvature / 2, space.dot(y, y), first), self.scale)
        self.scaled = self.scaled | first
        self._terms.make_room(1, mask)
        u = s - self.apply(y)
        pivot, eps = space.dot(u, y), torch.finfo(s.dtype).eps
        sound = mask & self.scaled & (pivot.abs() > eps**0.5 * space.norm(u) * space.norm(y))
        self._terms.add(u * divide(1.0, pivot, sound)[:, None], u, sound)

    def apply(self, v: Tensor) -> Tensor:
        return torch.addcmul(self._terms.apply(v), v, self.scale[:, None])

    apply_transposed = apply


@dataclass(frozen=True, kw_only=True)
class SR1(QuasiNewton):
    """SR1: `H ← H + u uᵀ / uᵀy` with `u = s − H y`, skipped where `|uᵀy| < √ε ‖u‖ ‖y‖`.

    On a quadratic it finds the exact inverse Hessian after `n` steps. It restarts when `memory`
    is used up, and takes a gradient step where `H` points uphill. The arguments are those of
    `QuasiNewton`.

    Examples:
        >>> import deq, torch
        >>> deq.minimize(lambda z: z.exp() - 2 * z, torch.zeros(()), solver=deq.SR1()).value
        tensor(0.6931)
    """

    memory: int = 64

    def estimate(self, like: Tensor, memory: int, space: Space = WHOLE_ROWS) -> SR1Estimate:
        return SR1Estimate(like, space, memory, self.initial_scale)
