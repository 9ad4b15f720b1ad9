"""An inverse estimate that is a sum of rank-one terms."""

from __future__ import annotations

from torch import Tensor

from deq._core.rows import Operator
from deq._core.space import Space
from deq.solvers._buffer import VectorBuffer


class LowRankEstimate:
    """`H = M + Σ aᵢ bᵢᵀ`. Each term builds on the earlier ones, so a full memory is emptied."""

    def __init__(
        self, like: Tensor, space: Space, memory: int, base: Operator, base_transposed: Operator
    ):
        self._left, self._right = (
            VectorBuffer(like, space, memory),
            VectorBuffer(like, space, memory),
        )
        self._base, self._base_transposed = base, base_transposed
        self.space, self._count = space, 0

    def make_room(self, terms: int, active: Tensor) -> None:
        """Go back to `H = M` for the `active` samples unless `terms` more fit."""
        if self._count + terms > self._left.capacity:
            self._left.clear(active)
            self._count = 0

    def add(self, a: Tensor, b: Tensor, mask: Tensor) -> None:
        """Add `a bᵀ` for the samples in `mask`."""
        self._left.put(self._count, a, mask)
        self._right.put(self._count, b, mask)
        self._count += 1

    def apply(self, v: Tensor) -> Tensor:
        base = self._base(v)
        return self._left.combine(self._right.dots(v), base) if self._left.used else base

    def apply_transposed(self, v: Tensor) -> Tensor:
        base = self._base_transposed(v)
        return self._right.combine(self._left.dots(v), base) if self._left.used else base
