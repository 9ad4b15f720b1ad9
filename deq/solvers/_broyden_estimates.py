"""Broyden's estimate `H`, in two forms with the same methods.

With the direction `d = H r`, a step `λd` and `w = H r₊`, the good update is
`H₊ = H + (w + (λ − 1) d) dᵀH / (dᵀd − dᵀw)`.
"""

from __future__ import annotations

import torch
from torch import Tensor

from deq._core.host import surely, surely_not
from deq._core.rows import dot, select
from deq.solvers._buffer import Count, VectorBuffer
from deq.solvers._damping import Length


def _pivot(square: Tensor, overlap: Tensor, learn: Tensor) -> tuple[Tensor, Tensor]:
    """The update's denominator, and the factor from `w` to the next direction. Outside `learn`
    they are infinity and one, which leave `H` as it is."""
    pivot = square - overlap
    singular = (pivot / square).abs() < torch.finfo(pivot.dtype).eps ** 0.5
    if not surely_not(singular):
        # Powell's remedy for an update that would make H infinite: take nine tenths of it. To
        # skip it instead would repeat the same step for ever, as on a rotation.
        square = torch.addcmul(square, square, singular, value=1 / 9)
        pivot = square - overlap
    if surely(learn):
        return pivot, square / pivot
    skip = ~learn
    pivot = pivot.masked_fill(skip, torch.inf)
    return pivot, (square / pivot).masked_fill(skip, 1)


class CompactEstimate:
    """`H = I + WᵀCW`, where the rows of `W` are parallel to the steps and `C` is small.

    It keeps one vector a step, and a step reads them twice. It writes in place, so it serves
    neither autograd nor a compiler. The newest row times `gain` is the direction.
    """

    def __init__(self, r: Tensor, memory: int) -> None:
        self._rows = VectorBuffer(r, memory + 1)
        self._stack = self._rows.data.transpose(0, 1)
        self._core = r.new_zeros((r.shape[0], memory + 1, memory + 1))
        self._rows.put(0, r)
        self._writable: Tensor | None = None
        self.direction, self.gain = r, None

    gain: Tensor | None

    def restart(self, r: Tensor, mask: Tensor) -> None:
        """Go back to `H = I`, since no term can be dropped alone. Samples outside `mask` have
        stopped, and from now on their rows must not be written over."""
        self._core.masked_fill_(mask[:, None, None], 0)
        self._rows.put(0, r, mask)
        self._writable, self.direction, self.gain = mask, r, None

    def update(self, slot: Count, r: Tensor, learn: Tensor, length: Length) -> None:
        """Take in the new residual `r`, and update `H` for the samples in `learn`."""
        k = int(slot)
        self._rows.put(k + 1, r, self._writable)
        rows, core = self._stack.narrow(1, 0, k + 1), self._core[:, : k + 1, : k + 1]
        # One pass over the rows gives their products with both the newest row and r.
        newest, products = torch.bmm(self._stack.narrow(1, k, 2), rows.mT).chunk(2, dim=1)
        weights = torch.bmm(products, core.mT)  # H r = r + Wᵀ weights
        right = torch.bmm(newest, core)  # Hᵀ times the newest row is Wᵀ right
        right.select(2, k).add_(1)
        overlap, square = torch.bmm(right, products.mT).view(-1), newest[:, 0, k]
        pivot, gain = _pivot(square if self.gain is None else square * self.gain, overlap, learn)
        term, pivot = self._core[:, k + 1 : k + 2, : k + 1], pivot.view(-1, 1, 1)
        if length is None:
            term.addcdiv_(right, pivot)
        else:
            right.div_(pivot)
            term.add_(right)
            shortfall = (
                (length - 1) / gain if self.gain is None else (length - 1) * self.gain / gain
            )
            core[:, k : k + 1].addcmul_(right, shortfall.view(-1, 1, 1))
            weights[:, 0, k].addcmul_(overlap / pivot.view(-1), shortfall)
        if self._writable is not None:
            weights = select(self._writable, weights, 0.0)
        self.direction = self._stack.narrow(1, k + 1, 1).baddbmm_(weights, rows).squeeze(1)
        self.gain = gain

    def apply(self, v: Tensor) -> Tensor:
        return self._times(self._core.mT, v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._times(self._core, v)

    def _times(self, core: Tensor, v: Tensor) -> Tensor:
        used = self._rows.used
        weights = torch.bmm(self._rows.dots(v).unsqueeze(1), core[:, :used, :used])
        return self._rows.combine(weights.squeeze(1), v)


class PairedEstimate:
    """`H = I + Σ aᵢ bᵢᵀ`. It keeps two vectors a step, and can be differentiated and compiled."""

    gain = None

    def __init__(self, r: Tensor, memory: int, static: bool) -> None:
        self._left = VectorBuffer(r, memory, zeroed=static)
        self._right = VectorBuffer(r, memory, zeroed=static)
        self.direction = r.clone() if static else r

    def restart(self, r: Tensor, mask: Tensor) -> None:
        self._left.clear(mask)
        self.direction = select(mask, r, self.direction)

    def update(self, slot: Count, r: Tensor, learn: Tensor, length: Length) -> None:
        d, w = self.direction, self.apply(r)
        overlap = dot(d, w)
        pivot, gain = _pivot(dot(d, d), overlap, learn)
        left, self.direction = w, w * gain[:, None]
        if length is not None:
            shortfall = (length - 1)[:, None] * d
            left = w + shortfall
            self.direction = self.direction + shortfall * (overlap / pivot)[:, None]
        right = self.apply_transposed(d)
        self._left.put(slot, left / pivot[:, None], learn)
        self._right.put(slot, right, learn)

    def apply(self, v: Tensor) -> Tensor:
        return self._left.combine(self._right.dots(v), v) if self._left.used else v

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._right.combine(self._left.dots(v), v) if self._left.used else v
