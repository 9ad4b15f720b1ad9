"""Limited-memory BFGS."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from deq._core.products import solve_with
from deq._core.rows import divide, select
from deq._core.space import WHOLE_ROWS, Space
from deq.solvers._buffer import VectorBuffer, grow
from deq.solvers.quasi_newton import QuasiNewton


class BFGSEstimate:
    """The two-loop recursion, with each loop written as one triangular solve.

    Pairs are scaled to `sᵀy = 1`, and the triangle holds `sᵢᵀyⱼ` for `i` older than `j`. The
    ring of slots turns for the whole batch. A sample that skips an update keeps the older pair in
    that slot, so each sample has its own order of ages.
    """

    def __init__(self, like: Tensor, space: Space, memory: int, scale: float | None) -> None:
        self._s, self._y = VectorBuffer(like, space, memory), VectorBuffer(like, space, memory)
        self._triangle = like.new_zeros((len(like), 0, 0))
        self._count = 0
        self._fixed = scale is not None
        self.scale = like.new_full((len(like),), scale or 1.0)
        self.scaled = torch.full_like(self.scale, self._fixed, dtype=torch.bool)
        self._ages = like.new_zeros((len(like), 0), dtype=torch.long)

    def update(self, s: Tensor, y: Tensor, mask: Tensor, rescale: bool = True) -> None:
        space = self._s.space
        curvature, change = space.dot(s, y), space.norm(y)
        mask = mask & (curvature > torch.finfo(s.dtype).eps * space.norm(s) * change)
        if rescale and not self._fixed:
            self.scale = torch.where(mask, divide(curvature, change.square(), mask), self.scale)
            self.scaled = self.scaled | mask
        weight = torch.where(mask, curvature, 1).rsqrt()[:, None]
        slot = self._count % self._s.capacity
        self._count += 1
        self._s.put(slot, s * weight, mask)
        self._y.put(slot, y * weight, mask)
        triangle = grow(self._triangle, slot + 1)
        changed = triangle.clone()
        changed[:, :, slot] = self._s.dots(self._y[slot])
        changed[:, slot] = 0
        self._triangle = select(mask, changed, triangle)
        ages = torch.nn.functional.pad(self._ages, (0, self._s.used - self._ages.shape[1]))
        ages[:, slot] = torch.where(mask, self._count, ages[:, slot])
        self._ages = ages

    def apply(self, v: Tensor) -> Tensor:
        if not self._count:
            return v * self.scale[:, None]
        order = self._ages.argsort(dim=1, stable=True)
        triangle = self._triangle.take_along_dim(order[:, :, None], 1)
        triangle = triangle.take_along_dim(order[:, None], 2)

        def solve(b: Tensor, upper: bool) -> Tensor:
            if b.shape[1] == 1:  # The diagonal stands for ones.
                return b
            matrix, b = triangle if upper else triangle.mT, b.gather(1, order)[:, :, None]
            method = partial(torch.linalg.solve_triangular, upper=upper, unitriangular=True)
            x = solve_with(method, matrix, b)[:, :, 0]
            return torch.zeros_like(x).scatter(1, order, x)

        alpha = solve(self._s.dots(v), upper=True)
        middle = self._y.combine(-alpha, v) * self.scale[:, None]
        return self._s.combine(solve(alpha - self._y.dots(middle), upper=False), middle)

    apply_transposed = apply


@dataclass(frozen=True, kw_only=True)
class LBFGS(QuasiNewton):
    """L-BFGS: `H ← (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ` with `ρ = 1 / sᵀy`, over the latest
    `memory` pairs. A pair without positive curvature is skipped.

    The arguments are those of `QuasiNewton`.

    Examples:
        >>> import deq, torch
        >>> deq.minimize(lambda z: z.exp() - 2 * z, torch.zeros(()), solver=deq.LBFGS()).value
        tensor(0.6931)
    """

    def estimate(self, like: Tensor, memory: int, space: Space = WHOLE_ROWS) -> BFGSEstimate:
        return BFGSEstimate(like, space, memory, self.initial_scale)
