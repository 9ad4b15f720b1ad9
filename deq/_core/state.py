"""Nested tensors as one `(batch, n)` matrix, and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from deq._compat import in_torch_func
from deq._core.precision import Precision
from deq._core.space import Space
from deq._core.trees import branches, tree_map, walk

_DOUBLE = {torch.float64, torch.complex128}
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


@dataclass(frozen=True)
class _Leaf:
    shape: tuple[int, ...]
    dtype: torch.dtype
    channels_last: bool = False

    @classmethod
    def of(cls, tensor: Tensor) -> _Leaf:
        form = _CHANNELS_LAST.get(tensor.ndim)
        # Under vmap, torch can't tell the memory format.
        last = form is not None and not in_torch_func() and tensor.is_contiguous(memory_format=form)
        return cls(tuple(tensor.shape), tensor.dtype, last and not tensor.is_contiguous())

    def __repr__(self) -> str:
        return f"Tensor{self.shape}"

    def width(self, batched: bool) -> int:
        return math.prod(self.shape[batched:]) * (2 if self.dtype.is_complex else 1)

    def to_rows(self, tensor: Tensor, batched: bool) -> Tensor:
        if self.channels_last:
            tensor = tensor.movedim(1, -1)
        if self.dtype.is_complex:
            tensor = torch.view_as_real(tensor.to(self.dtype).resolve_conj())
        return tensor.reshape(self.shape[0] if batched else 1, self.width(batched))

    def from_rows(self, rows: Tensor, copy: bool) -> Tensor:
        shape = self.shape
        if self.channels_last:
            shape = (shape[0], *shape[2:], shape[1])
        if self.dtype.is_complex:
            tensor = torch.complex(*rows.reshape(*shape, 2).unbind(-1)).to(self.dtype)
        else:
            tensor = rows.reshape(shape)
            tensor = tensor.to(self.dtype, copy=copy, memory_format=torch.contiguous_format)
        return tensor.movedim(-1, 1) if self.channels_last else tensor


def _describe(tree: Any) -> str:
    return repr(tree_map(lambda x: _Leaf.of(x) if isinstance(x, Tensor) else type(x), tree))


def _same_containers(a: Any, b: Any) -> bool:
    if isinstance(a, _Leaf):
        return isinstance(b, Tensor) and tuple(b.shape) == a.shape
    family = next((kind for kind in (tuple, list, Mapping) if isinstance(a, kind)), type(a))
    ours, theirs = branches(a), branches(b)
    if ours is None or theirs is None or not isinstance(b, family) or ours.keys() != theirs.keys():
        return False
    return all(_same_containers(ours[key], theirs[key]) for key in ours)


def device_of(state: Any, name: str = "z0") -> torch.device:
    """Where a state lives."""
    return state.device if isinstance(state, Tensor) else Layout(state, False, name).device


class Layout:
    """How a state maps to the matrix that solvers work on: one row for each independent problem.

    The matrix is at least float32, and keeps channels-last tensors in their memory order.

    Attributes:
        batched: Whether the matrix has rows that are solved independently.
        batch: The number of its rows.
        samples: The shape of each figure in a `Solution`. A batch whose samples are tied is solved
            as one row, and still has a figure for each sample.
        sizes: The numbers in each row's sample.
        entry_size: The numbers in one node or one position, where samples have several.
    """

    entry_size = 1

    def __init__(self, state: Any, batched: bool, name: str = "z0") -> None:
        leaves = {name: state} if isinstance(state, Tensor) else dict(walk(state, name))
        if not leaves:
            raise ValueError(f"{name} holds no tensor")
        first_path, first = next(iter(leaves.items()))
        for path, leaf in leaves.items():
            if not isinstance(leaf, Tensor):
                raise TypeError(f"{path} must be a tensor, got {type(leaf).__name__}")
            if not (leaf.is_floating_point() or leaf.is_complex()):
                raise TypeError(f"{path} must be floating point, got {leaf.dtype}")
            if leaf.device != first.device:
                raise ValueError(f"{path} is on {leaf.device}, but {first_path} on {first.device}")
            if batched and leaf.ndim == 0:
                raise ValueError(f"{path} has no batch axis; pass batched=False for one problem")
            if batched and leaf.shape[0] != first.shape[0]:
                raise ValueError(
                    f"{path} has batch size {leaf.shape[0]}, but {first_path} has "
                    f"{first.shape[0]}; pass batched=False if axis 0 is not a batch"
                )
        self.batched = self._has_batch_axis = batched
        self.batch: int = first.shape[0] if batched else 1
        self.samples: tuple[int, ...] = (self.batch,) if batched else ()
        self.device: torch.device = first.device
        self._tree = tree_map(_Leaf.of, state)
        self._leaves: dict[str, _Leaf] = (
            {"": self._tree} if first is state else dict(walk(self._tree))
        )
        self.space = Space(tuple([leaf.width(batched) for leaf in self._leaves.values()]))
        self.sizes: int | Tensor = sum(self.space.widths)
        dtypes = [leaf.dtype for leaf in leaves.values()]
        self.dtype = torch.float64 if _DOUBLE & set(dtypes) else torch.float32
        epsilons = [torch.finfo(dtype).eps for dtype in dtypes]
        self.precision = Precision(self.dtype, max(epsilons), min(epsilons))
        # The usual state is one real tensor, and mapping it needs a reshape at most.
        plain = first is state and first.dtype == self.dtype and not self._tree.channels_last
        self._shape = first.shape if plain else None
        self._is_matrix = plain and batched and first.ndim == 2

    def merged(self, state: Any) -> Layout:
        """The layout with all the samples of `state` in one row."""
        other = Layout(state, batched=False)
        other.samples = self.samples
        return other

    def for_gradients(self) -> Layout:
        """The layout for a gradient by the state, which is zero in any padding."""
        return self

    def per_sample(self, values: Tensor) -> Tensor:
        """Give figures whose last axis has one entry for each row the shape that users see."""
        if self.batched:
            return values
        return values.expand(*values.shape[:-1], *self.samples) if self.samples else values[..., 0]

    def per_row(self, values: Tensor) -> Tensor:
        """The reverse of `per_sample`, for a batched layout."""
        return values

    def subset(self, rows: Tensor) -> Layout:
        """The same layout for some of its rows."""
        other, batch = copy.copy(self), len(rows)
        other.batch, other.samples = batch, (batch,)
        other._tree = tree_map(lambda x: replace(x, shape=(batch, *x.shape[1:])), self._tree)
        other._leaves = dict(walk(other._tree))
        other._shape = None if self._shape is None else torch.Size((batch, *self._shape[1:]))
        return other

    def flatten(self, state: Any, what: str = "the state") -> Tensor:
        """Return the matrix for `state`, which may share its memory."""
        if isinstance(state, Tensor) and state.dtype == self.dtype and state.shape == self._shape:
            return state if self._is_matrix else self._tree.to_rows(state, self._has_batch_axis)
        if not _same_containers(self._tree, state):
            raise ValueError(f"{what} is {_describe(state)}, but z0 is {self._tree!r}")
        given = dict(walk(state))
        parts = []
        for path, leaf in self._leaves.items():
            tensor = given[path]
            too_wide = tensor.dtype in _DOUBLE and self.dtype != torch.float64
            if too_wide or (tensor.is_complex() and not leaf.dtype.is_complex):
                raise TypeError(
                    f"{what} is {tensor.dtype}, but z0{path} is {leaf.dtype}; convert z0"
                )
            parts.append(leaf.to_rows(tensor, self._has_batch_axis))
        return (parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)).to(self.dtype)

    def unflatten(self, matrix: Tensor, copy: bool = False) -> Any:
        """Return the state for `matrix`. A lone tensor shares its memory unless `copy`."""
        if self._is_matrix:
            return matrix.clone(memory_format=torch.contiguous_format) if copy else matrix
        if len(self._leaves) == 1:
            return tree_map(lambda leaf: leaf.from_rows(matrix, copy), self._tree)
        parts = iter(matrix.split(list(self.space.widths), dim=1))
        return tree_map(lambda leaf: leaf.from_rows(next(parts), True), self._tree)
