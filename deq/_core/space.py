"""Lengths and inner products, with one result for each row of the solver's matrix.

Usually a row is a sample. Samples of different sizes, such as graphs, are cut into rows of one
width instead. Each row then gets the figure of its whole sample, so the rows of a sample take the
same steps, and a solver needs to know nothing else about them.
"""

from __future__ import annotations

import torch
from torch import Tensor


class Space:
    """One sample in each row. `widths` are those of the state's tensors within a row."""

    def __init__(self, widths: tuple[int, ...] = ()) -> None:
        self.widths = widths

    def dimension(self, rows: Tensor) -> int:
        """The most numbers that a sample has."""
        return rows.shape[1]

    def total(self, values: Tensor) -> Tensor:
        """Sum figures whose axis 0 is the rows over the rows of each sample."""
        return values

    def largest(self, values: Tensor) -> Tensor:
        """Like `total`, for the maximum of one figure for each row."""
        return values

    def norm(self, rows: Tensor) -> Tensor:
        """The length of each sample."""
        return torch.linalg.vector_norm(rows, 2, 1)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner product of each pair of samples."""
        return self.total(torch.linalg.vecdot(a, b, dim=1))

    def all(self, entries: Tensor) -> Tensor:
        """Where a matrix of booleans holds for the whole sample."""
        return entries.all(dim=1)

    def part_norms(self, rows: Tensor) -> Tensor:
        """`norm` for each tensor of the state, `(rows, tensors)`."""
        return torch.stack([self.norm(part) for part in rows.split(list(self.widths), 1)], 1)

    def finest(self, z: Tensor, size: Tensor) -> Tensor:
        """The `size` of `z`, or less if a large tensor in it would hide a small one's error."""
        if len(self.widths) < 2:
            return size
        return size.minimum(30 * self.part_norms(z).amin(1).clamp(min=1))

    def spread(self, figures: Tensor) -> Tensor:
        """A matrix in which each entry has its tensor's figure, from such a `(rows, tensors)`."""
        return torch.cat(
            [figures[:, i : i + 1].expand(-1, n) for i, n in enumerate(self.widths)], 1
        )

    def unit(self, rows: Tensor) -> Tensor:
        """Each sample at length one; zero stays zero."""
        if not rows.shape[1]:
            return rows
        # Scaling first keeps the squares from overflowing or underflowing.
        size = self.largest(rows.detach().abs().amax(dim=1))[:, None]
        rows = rows / torch.where(size > 0, size, 1)
        length = self.norm(rows)
        return rows / torch.where(length > 0, length, 1)[:, None]

    def magnitude(self, rows: Tensor) -> Tensor:
        """A power of two near each sample's largest entry, `(rows, 1)`. Dividing by it is exact,
        and brings tiny and huge samples into range. A non-finite one stays non-finite."""
        if not rows.shape[1]:
            return rows.new_ones(rows.shape[0], 1)
        size = self.largest(rows.abs().amax(dim=1))[:, None]
        return torch.where(size > 0, size.log2().floor().exp2(), 1)


WHOLE_ROWS = Space()


class SplitSpace(Space):
    """Samples of several rows. A matrix may also be a stack of such matrices, as under `vmap`.

    Args:
        sample: For each row, the number of its sample.
        count: The number of samples.
        dimension: The most numbers in one of them.
        part: For each entry, the number of the state's tensor that it is from, if any differ.
    """

    def __init__(
        self,
        sample: Tensor,
        count: int,
        dimension: int,
        widths: tuple[int, ...],
        part: Tensor | None,
    ) -> None:
        super().__init__(widths)
        self.sample, self.count, self._part = sample, count, part
        self._dimension = dimension

    def dimension(self, rows: Tensor) -> int:
        return self._dimension

    def total(self, values: Tensor) -> Tensor:
        stack = values.unflatten(0, (-1, len(self.sample)))
        sums = stack.new_zeros((len(stack), self.count, *values.shape[1:]))
        return sums.index_add(1, self.sample, stack).index_select(1, self.sample).flatten(0, 1)

    def largest(self, values: Tensor) -> Tensor:
        stack = values.reshape(-1, len(self.sample))
        index, tops = self.sample.expand_as(stack), stack.new_zeros((len(stack), self.count))
        tops = tops.scatter_reduce(1, index, stack, "amax", include_self=False)
        return tops.gather(1, index).flatten()

    def norm(self, rows: Tensor) -> Tensor:
        square = self.dot(rows, rows)
        if not square.requires_grad:
            return square.sqrt()
        return square.masked_fill(square == 0, 1).sqrt() * (square != 0)  # with a finite gradient

    def all(self, entries: Tensor) -> Tensor:
        return self.total((~entries.all(dim=1)).int()) == 0

    def part_norms(self, rows: Tensor) -> Tensor:
        squares = rows.new_zeros((len(rows), len(self.widths)))
        return self.total(squares.scatter_add(1, self._parts(rows), rows.square())).sqrt()

    def spread(self, figures: Tensor) -> Tensor:
        return figures.gather(1, self._parts(figures))

    def _parts(self, like: Tensor) -> Tensor:
        assert self._part is not None
        return self._part.repeat(len(like) // len(self.sample), 1)
