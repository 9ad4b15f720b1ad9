"""Broyden's estimate `H`, in two forms with the same methods.

With the direction `d = H r`, a step `λd` and `w = H r₊`, the good update is
`H₊ = H + (w + (λ − 1) d) dᵀH / (dᵀd − dᵀw)`.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq._core.host import surely, surely_within
from deq._core.products import add_product_, is_differentiated, product
from deq._core.rows import select
from deq._core.space import Space
from deq.solvers._buffer import USUAL_STEPS, Count, VectorBuffer, grow
from deq.solvers._damping import Length


def _pivot(
    square: Tensor,
    overlap: Tensor,
    learn: Tensor,
    finite: Tensor | None,
    infinity: Tensor,
    others_stopped: bool,
) -> tuple[Tensor, Tensor]:
    """The update's denominator, and the factor from `w` to the next direction, given `dᵀd` and
    `dᵀw`. Each safeguard works by changing `dᵀd`.

    A sample outside `learn` must keep its estimate, so its denominator is `infinity`. If all such
    samples have stopped, `others_stopped` saves the kernel that would keep their direction too.
    """
    pivot = square - overlap
    gain, limit = square / pivot, torch.finfo(pivot.dtype).eps ** -0.5
    if finite is None and surely(learn) and surely_within(gain, limit):
        return pivot, gain
    # Powell's remedy for an update that would make H infinite is to take nine tenths of it. To
    # skip it instead would repeat the same step for ever, as on a rotation.
    safe = torch.addcmul(square, square, gain.detach().abs() > limit, value=1 / 9)
    if finite is not None:
        # A step that was taken back leaves w = d, and this makes the next direction d / 2.
        safe = torch.where(finite, safe, -square)
    pivot = torch.where(learn, safe - overlap, infinity)
    return pivot, safe / pivot if others_stopped else torch.where(learn, safe / pivot, 1)


class CompactEstimate:
    """`H = I + WᵀCW`, where the rows of `W` are parallel to the steps and `C` is small.

    It keeps one vector a step, and a step reads them twice. It writes in place, so it serves
    neither autograd nor a compiler. The newest row times `gain` is the direction.
    """

    def __init__(self, r: Tensor, space: Space, memory: int, fills: bool) -> None:
        """If it surely `fills` its memory, it takes all of that at once."""
        self._rows = VectorBuffer(
            r, space, memory + 1, expected=memory + 1 if fills else USUAL_STEPS
        )
        self._rows.put(0, r)
        self._stack = self._rows.data.transpose(0, 1)
        self._core = r.new_zeros((r.shape[0], self._stack.shape[1], self._stack.shape[1]))
        # Any slice `[-k:]` of this is a unit vector with its 1 at the end.
        self._unit = pad(r.new_ones(1), (memory, 0))
        self._infinity = r.new_full((), torch.inf)
        self._writable: Tensor | None = None
        self.direction = r
        self.gain: Tensor | None = None

    def release(self) -> None:
        """Free the vectors. The estimate can't be used after this."""
        del self._rows, self._stack, self.direction

    def restart(self, r: Tensor, mask: Tensor) -> None:
        """Go back to `H = I`, since no term can be dropped alone. Samples outside `mask` have
        stopped, and from now on their rows must not be written over."""
        self._core.masked_fill_(mask[:, None, None], 0)
        self._rows.put(0, r, mask)
        self._writable, self.direction, self.gain = mask, r, None

    def update(
        self,
        slot: Count,
        r: Tensor,
        learn: Tensor,
        finite: Tensor | None = None,
        length: Length = None,
        others_stopped: bool = False,
    ) -> None:
        """Take in the new residual `r`, and update `H` for the samples in `learn`. Those outside
        `finite` have taken their step back. `length` is `λ`, if a line search has set it.
        `others_stopped` says that all the samples outside `learn` have stopped."""
        k = int(slot)
        self._rows.put(k + 1, r, self._writable)
        if k + 1 == self._stack.shape[1]:  # The buffer has grown.
            self._stack = self._rows.data.transpose(0, 1)
            self._core = grow(self._core, self._stack.shape[1])
        stack = self._stack
        rows, columns = stack.narrow(1, 0, k + 1), self._core.narrow(2, 0, k + 1)
        core, term = columns.narrow(1, 0, k + 1), columns.narrow(1, k + 1, 1)
        # One pass over the rows gives their products with both the newest row and r.
        both = self._rows.space.total(product(stack.narrow(1, k, 2), rows.mT))
        newest, products = both.chunk(2, 1)
        weights = product(products, core.mT)  # H r = r + Wᵀ weights
        right = product(newest, core, self._unit[-k - 1 :])  # Hᵀ (newest row) = Wᵀ right
        overlap, square = product(right, products.mT).view(-1), newest[:, 0, k]
        square = square if self.gain is None else square * self.gain
        pivot, gain = _pivot(square, overlap, learn, finite, self._infinity, others_stopped)
        term.addcdiv_(right, pivot.view(-1, 1, 1))
        if length is not None:
            # The next direction then has a part along the last one, which goes into the new row.
            share = (length - 1) / (gain * pivot) * (1 if self.gain is None else self.gain)
            core[:, k].addcmul_(right[:, 0], share[:, None])
            weights[:, 0, k].addcmul_(overlap, share)
        if self._writable is not None:
            weights = select(self._writable, weights, 0.0)
        self.direction = add_product_(stack.narrow(1, k + 1, 1), weights, rows).squeeze(1)
        self.gain = gain

    def apply(self, v: Tensor) -> Tensor:
        return self._times(self._core.mT, v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._times(self._core, v)

    def _times(self, core: Tensor, v: Tensor) -> Tensor:
        used = self._rows.used
        weights = product(self._rows.dots(v).unsqueeze(1), core[:, :used, :used])
        return self._rows.combine(weights.squeeze(1), v)


class PairedEstimate:
    """`H = I + Σ aᵢ bᵢᵀ`. It keeps two vectors a step, and can be differentiated and compiled."""

    gain = None

    def __init__(self, r: Tensor, space: Space, memory: int, static: bool) -> None:
        self._left = VectorBuffer(r, space, memory, zeroed=static)
        self._right = VectorBuffer(r, space, memory, zeroed=static)
        self._infinity = r.new_full((), torch.inf)
        self.direction = r.clone() if static else r

    def restart(self, r: Tensor, mask: Tensor) -> None:
        self._left.clear(mask)
        self.direction = select(mask, r, self.direction)

    def update(
        self,
        slot: Count,
        r: Tensor,
        learn: Tensor,
        finite: Tensor | None = None,
        length: Length = None,
        others_stopped: bool = False,
    ) -> None:
        space, old, new = self._left.space, self.direction, self.apply(r)
        d, w = old, new
        if is_differentiated():
            # The update is the same at any scale, but its derivative overflows for tiny steps.
            unit = space.magnitude(d.detach().abs() + w.detach().abs())
            d, w = d / unit, w / unit
        overlap = space.dot(d, w)
        pivot, gain = _pivot(
            space.dot(d, d), overlap, learn, finite, self._infinity, others_stopped
        )
        left, self.direction = w, new * gain[:, None]
        if length is not None:
            shortfall = (length - 1)[:, None]
            left = w + shortfall * d
            self.direction = self.direction + shortfall * old * (overlap / pivot)[:, None]
        right = self.apply_transposed(d)
        self._left.put(slot, left / pivot[:, None], learn)
        self._right.put(slot, right, learn)

    def apply(self, v: Tensor) -> Tensor:
        return self._left.combine(self._right.dots(v), v) if self._left.used else v

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._right.combine(self._left.dots(v), v) if self._left.used else v
