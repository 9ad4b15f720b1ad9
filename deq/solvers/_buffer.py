"""The store of vectors behind every inverse estimate."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq._core.rows import divide, norm, select


def precise(like: Tensor) -> torch.dtype:
    """The dtype for the small matrices that go with a history."""
    return torch.float32 if like.device.type == "mps" else torch.float64


def grow(matrix: Tensor, size: int) -> Tensor:
    """A copy of a batch of square matrices, padded with zeros to at least `size`."""
    extra = max(size - matrix.shape[-1], 0)
    return pad(matrix, (0, extra, 0, extra))


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """The product of each small matrix with its vector."""
    return (matrix @ vector[:, :, None])[:, :, 0]


class VectorBuffer:
    """Up to `capacity` vectors for each sample, in one preallocated buffer.

    While gradients are on (`Unrolled`), vectors go to a list instead: autograd can't follow
    writes into a buffer that it has already read.
    """

    def __init__(self, like: Tensor, capacity: int) -> None:
        self.capacity = capacity
        self.used = 0
        self.small = precise(like)
        self._rows: list[Tensor] = []
        self._buffer = None
        if not torch.is_grad_enabled():
            # With the slot first, each new vector is one contiguous write.
            self._buffer = like.new_empty((capacity, *like.shape))

    def __getitem__(self, slot: int) -> Tensor:
        return self._rows[slot] if self._buffer is None else self._buffer[slot]

    def put(self, slot: int, vector: Tensor, mask: Tensor | None = None) -> None:
        """Store `vector`. Samples outside `mask` keep what they had there, or zeros."""
        if mask is not None:
            vector = select(mask, vector, self[slot] if slot < self.used else 0.0)
        if self._buffer is None:
            self._rows[slot : slot + 1] = [vector]
        else:
            self._buffer[slot] = vector
        self.used = max(self.used, slot + 1)

    def put_combination(
        self, slot: int, weights: Tensor, base: Tensor, mask: Tensor | None = None
    ) -> None:
        """`put(slot, combine(weights, base), mask)`, without the copy where possible."""
        if self._buffer is None or mask is not None or torch.compiler.is_exporting():
            self.put(slot, self.combine(weights, base), mask)
            return
        rows = self._first(weights.shape[1])
        out = self._buffer[slot].unsqueeze(1)
        torch.baddbmm(base[:, None], weights.to(base.dtype)[:, None], rows, out=out)
        self.used = max(self.used, slot + 1)

    def dots(self, vector: Tensor, count: int | None = None) -> Tensor:
        """The products of the first `count` vectors with `vector`, `(batch, count)`."""
        rows = self._first(self.used if count is None else count)
        # Row times matrix: the other way round is four times slower on a CPU.
        return torch.bmm(vector[:, None], rows.mT)[:, 0].to(self.small)

    def combine(self, weights: Tensor, base: Tensor | None = None) -> Tensor:
        """`base` plus the sum of the first vectors, each times its weight."""
        rows = self._first(weights.shape[1])
        weights = weights.to(rows.dtype)[:, None]
        if base is None:
            return torch.bmm(weights, rows)[:, 0]
        return torch.baddbmm(base[:, None], weights, rows)[:, 0]

    def orthonormalize(self, slot: int, vector: Tensor) -> Tensor:
        """Store the unit part of `vector` that is orthogonal to the slots before, or zero if only
        rounding is left. Return its coordinates in the first `slot + 1` vectors."""
        noise = 16 * torch.finfo(vector.dtype).eps * norm(vector)
        coordinates = self.dots(vector, slot)
        vector = self.combine(-coordinates, vector)
        correction = self.dots(vector, slot)  # one pass of Gram-Schmidt loses orthogonality
        vector = self.combine(-correction, vector)
        length = norm(vector)
        self.put(slot, vector * divide(1.0, length, length > noise)[:, None])
        length = torch.where(length > noise, length, 0).to(self.small)
        return torch.cat([coordinates + correction, length[:, None]], dim=1)

    def _first(self, count: int) -> Tensor:
        if self._buffer is None:
            return torch.stack(self._rows[:count], dim=1)
        return self._buffer[:count].transpose(0, 1)
