"""The store of vectors behind every inverse estimate."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq import _compat
from deq._core.problem import Problem, for_loop
from deq._core.products import is_differentiated, product
from deq._core.rows import divide, select
from deq._core.space import Space
from deq.solvers.base import Solver

Count = int | Tensor
"""A number of steps. It is a tensor of one element where one compiled step serves all steps."""

USUAL_STEPS = 12
"""A well-behaved cell converges within this many, so that its buffers never have to be copied."""


def first_count(problem: Problem, like: Tensor) -> Count:
    return like.new_zeros(1, dtype=torch.long) if for_loop(problem).static else 0


def is_estimate_spent(solver: Solver, problem: Problem, steps: Count) -> bool:
    """Whether nothing will use the estimate again, once the solver has taken one more step."""
    is_last = isinstance(steps, int) and steps + 1 == solver.max_steps
    return is_last and not for_loop(problem).wants_estimate


def grow(matrix: Tensor, size: int) -> Tensor:
    """A copy of a batch of square matrices, padded with zeros to at least `size`."""
    extra = max(size - matrix.shape[-1], 0)
    return pad(matrix, (0, extra, 0, extra))


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """The product of each small matrix with its vector."""
    return product(matrix, vector[:, :, None])[:, :, 0]


def may_write() -> bool:
    """Whether a solver may write into its buffers. Autograd can't follow that, so not while it
    differentiates the steps."""
    return not is_differentiated()


class VectorBuffer:
    """Up to `capacity` vectors for each sample. Its memory grows with the slots that are used,
    from room for `expected` of them. If `zeroed`, all slots count as used from the start, so that
    every product has the same shape."""

    def __init__(
        self,
        like: Tensor,
        space: Space,
        capacity: int,
        zeroed: bool = False,
        expected: int = USUAL_STEPS,
    ) -> None:
        self.capacity, self.used = capacity, capacity if zeroed else 0
        self.space, self._in_place = space, may_write()
        # With the slot first, each new vector is one contiguous write.
        if zeroed or (self._in_place and torch.compiler.is_compiling()):
            self.data = like.new_zeros((capacity, *like.shape))
        else:
            slots = min(capacity, expected) if self._in_place else 0
            self.data = like.new_empty((slots, *like.shape))

    def _grow(self) -> None:
        slots = min(2 * self.data.shape[0], self.capacity)
        old, self.data = self.data, self.data.new_empty((slots, *self.data.shape[1:]))
        self.data[: old.shape[0]] = old

    def __getitem__(self, slot: Count) -> Tensor:
        return self.data.index_select(0, slot)[0] if isinstance(slot, Tensor) else self.data[slot]

    def put(self, slot: Count, vector: Tensor, mask: Tensor | None = None) -> None:
        """Store `vector`. Samples outside `mask` keep what they had there, or zeros."""
        if mask is not None:
            filled = isinstance(slot, Tensor) or slot < self.used
            vector = select(mask, vector, self[slot] if filled else 0.0)
        if isinstance(slot, Tensor):
            self.data.index_copy_(0, slot, vector[None])
            return
        if self._in_place and slot == self.data.shape[0]:
            self._grow()
        if self._in_place and _fuses():
            # The compiler writes an indexed slot in place, but copies the buffer for a plain one.
            self.data.index_copy_(0, vector.new_full((1,), slot, dtype=torch.long), vector[None])
        elif self._in_place:
            self.data[slot] = vector
        else:
            self.data = torch.cat([self.data[:slot], vector[None], self.data[slot + 1 :]])
        self.used = max(self.used, slot + 1)

    def clear(self, mask: Tensor) -> None:
        """Zero the vectors in `mask`, which is `(batch,)` or `(used, batch)`."""
        if self._in_place:
            self.data[: self.used].masked_fill_(mask[..., None], 0)
        else:
            self.data = self.data.masked_fill(mask[..., None], 0)

    def matrices(self) -> Tensor:
        """Each sample's vectors as the rows of a matrix, `(batch, used, n)`."""
        return self._first(self.used).transpose(0, 1)

    def dots(self, vector: Tensor, count: int | None = None) -> Tensor:
        """The products of the first `count` vectors with `vector`, `(batch, count)`."""
        rows = self._first(self.used if count is None else count)
        if _fuses():
            return self.space.total((rows * vector).sum(2).T)
        # Row times matrix: the other way round is four times slower on a CPU.
        return self.space.total(product(vector.unsqueeze(1), rows.permute(1, 2, 0)).squeeze(1))

    def combine(self, weights: Tensor, base: Tensor | None = None) -> Tensor:
        """`base` plus the sum of the first vectors, each times its weight."""
        rows = self._first(weights.shape[1])
        if _fuses():
            total = (rows * weights.T[:, :, None]).sum(0)
            return total if base is None else base + total
        base = None if base is None else base.unsqueeze(1)
        return product(weights.unsqueeze(1), rows.transpose(0, 1), base).squeeze(1)

    def orthonormalize(self, slot: int, vector: Tensor) -> Tensor:
        """Store the unit part of `vector` that is orthogonal to the slots before, or zero if only
        rounding is left. Return its coordinates in the first `slot + 1` vectors."""
        noise = 16 * torch.finfo(vector.dtype).eps * self.space.norm(vector)
        coordinates = self.dots(vector, slot)
        vector = self.combine(-coordinates, vector)
        correction = self.dots(vector, slot)  # one pass of Gram-Schmidt loses orthogonality
        vector = self.combine(-correction, vector)
        length = self.space.norm(vector)
        self.put(slot, vector * divide(1.0, length, length > noise)[:, None])
        length = torch.where(length > noise, length, 0)
        return torch.cat([coordinates + correction, length[:, None]], dim=1)

    def _first(self, count: int) -> Tensor:
        return self.data if count == self.data.shape[0] else self.data[:count]


def _fuses() -> bool:
    """A compiler fuses a product and a sum with their neighbours, but not a `bmm`."""
    return torch.compiler.is_dynamo_compiling() and not _compat.is_exporting()
