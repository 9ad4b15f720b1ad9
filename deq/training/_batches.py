"""Many parameters as one tensor, so that an optimiser launches each kernel once for them all."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq._compat import copy_all

_MOST_NUMBERS = 2**24
"""In one batch. Its temporary copies must stay small beside the model."""
_MOST_PADDED = 2**22
"""In a batch of several shapes, which needs an index for each number."""
_WORTH_A_BATCH = {"cpu": 2**23, "cuda": 2**29}
"""About how many multiplications take as long as launching the kernels of one more batch."""


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """A copy of them all, as one vector."""
    return torch.cat([tensor.flatten() for tensor in tensors])


def views(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The parts of `joined(tensors)`, each in its shape."""
    parts = vector.split([tensor.numel() for tensor in tensors])
    return [p if t.ndim == 1 else p.view(t.shape) for p, t in zip(parts, tensors)]


def write_back(tensors: list[Tensor], vector: Tensor) -> None:
    """The reverse of `joined`."""
    copy_all(tensors, views(vector, tensors))


def is_writable(tensor: Tensor) -> bool:
    """A sparse tensor isn't, nor one whose entries share memory, as after `expand`."""
    if tensor.layout != torch.strided:
        return False
    return all(stride or size < 2 for size, stride in zip(tensor.shape, tensor.stride()))


def by_size(parameters: list[Tensor]) -> list[list[Tensor]]:
    """Cut the list wherever a batch would get too large."""
    batches: list[list[Tensor]] = []
    numbers = _MOST_NUMBERS
    for parameter in parameters:
        if (numbers := numbers + parameter.numel()) > _MOST_NUMBERS or not batches:
            batches.append([])
            numbers = parameter.numel()
        batches[-1].append(parameter)
    return batches


def by_shape(matrices: list[Tensor]) -> list[list[Tensor]]:
    """Batches for `Stack`. Shapes share one where the padding costs less than another batch."""
    alike: dict[tuple[int, int], list[Tensor]] = {}
    for matrix in sorted(matrices, key=_sides):
        alike.setdefault(_shape(matrix), []).append(matrix)
    batches: list[list[Tensor]] = []
    for more in alike.values():
        if batches and _is_worth_padding(batches[-1], more):
            batches[-1] += more
        else:
            batches += by_size(more)
    return batches


def _shape(matrix: Tensor) -> tuple[int, int]:
    """A convolution's kernel counts as a matrix with a row for each output."""
    return len(matrix), matrix.numel() // len(matrix)


def _sides(matrix: Tensor) -> tuple[int, int]:
    return min(_shape(matrix)), max(_shape(matrix))


def _padded_shape(matrices: list[Tensor]) -> tuple[int, int, int]:
    short, long = map(max, zip(*map(_sides, matrices)))
    return len(matrices), short, long


def _is_worth_padding(some: list[Tensor], more: list[Tensor]) -> bool:
    def work(matrices: list[Tensor]) -> int:
        count, short, long = _padded_shape(matrices)
        return count * short * short * (2 * long + short)

    allowed = _WORTH_A_BATCH["cpu" if some[0].is_cpu else "cuda"]
    is_small = torch.Size(_padded_shape(some + more)).numel() <= _MOST_PADDED
    return is_small and work(some + more) - work(some) - work(more) < allowed


class Stack:
    """Between `joined` matrices and a stack of them, each lying wide and padded with zeros."""

    def __init__(self, matrices: list[Tensor]) -> None:
        shapes, device = list(map(_shape, matrices)), matrices[0].device
        sizes = [matrix.numel() for matrix in matrices]
        figures = torch.tensor([list(map(max, shapes)), sizes], dtype=torch.float64).sqrt()
        self.root_long_sides, self.root_sizes = figures.to(matrices[0])[:, :, None, None]
        self._shape, self._is_tall = _padded_shape(matrices), shapes[0][0] > shapes[0][1]
        self._indexes: tuple[Tensor, Tensor] | None = None
        if len(set(shapes)) == 1:
            return
        numbers = torch.arange(total := sum(sizes))
        into = torch.full(self._shape, total)  # The zero that `pack` adds is at this place.
        for layer, part, shape in zip(into, numbers.split(sizes), shapes):
            wide = part.view(shape).T if shape[0] > shape[1] else part.view(shape)
            layer[: min(shape), : max(shape)] = wide
        into = into.flatten()
        back = into.new_empty(total + 1).scatter_(0, into, torch.arange(len(into)))[:total]
        self._indexes = into.to(device), back.to(device)

    def pack(self, vector: Tensor) -> Tensor:
        count, short, long = self._shape
        if self._indexes is not None:
            return pad(vector, (0, 1)).index_select(0, self._indexes[0]).view(self._shape)
        if self._is_tall:
            return vector.view(count, long, short).mT.contiguous()
        return vector.view(self._shape)

    def unpack(self, stack: Tensor) -> Tensor:
        if self._indexes is not None:
            return stack.flatten().index_select(0, self._indexes[1])
        return (stack.mT if self._is_tall else stack).flatten()
