"""Nested tensors as one `(batch, n)` matrix, and back."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from deq._compat import in_torch_func
from deq._core.precision import Precision
from deq._core.space import Space
from deq._core.trees import branches, tree_map, walk

_DOUBLE = {torch.float64, torch.complex128}
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


class _Leaf:
    """One tensor of a state, without its values."""

    def __init__(self, tensor: Tensor) -> None:
        self.shape, self.dtype = tuple(tensor.shape), tensor.dtype
        form = _CHANNELS_LAST.get(len(self.shape))
        # Under vmap, torch can't tell the memory format.
        last = form is not None and not in_torch_func() and tensor.is_contiguous(memory_format=form)
        self.channels_last = last and not tensor.is_contiguous()

    def __repr__(self) -> str:
        return f"Tensor{self.shape}"

    def changed(self, batch: int | None = None, dtype: torch.dtype | None = None) -> _Leaf:
        other = _Leaf.__new__(_Leaf)
        other.shape = self.shape if batch is None else (batch, *self.shape[1:])
        other.dtype, other.channels_last = dtype or self.dtype, self.channels_last
        return other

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
    return repr(tree_map(lambda x: _Leaf(x) if isinstance(x, Tensor) else type(x), tree))


def _same_containers(a: Any, b: Any) -> bool:
    if isinstance(a, _Leaf):
        return isinstance(b, Tensor) and tuple(b.shape) == a.shape
    family = next((kind for kind in (tuple, list, Mapping) if isinstance(a, kind)), type(a))
    ours, theirs = branches(a), branches(b)
    if ours is None or theirs is None or not isinstance(b, family) or ours.keys() != theirs.keys():
        return False
    return all(_same_containers(ours[key], theirs[key]) for key in ours)


def _first_of(state: Any, name: str) -> Tensor:
    """The first tensor of a nested state, which must hold only tensors, all on one device."""
    leaves = dict(walk(state, name))
    if not leaves:
        raise ValueError(f"{name} holds no tensor")
    first_path, first = next(iter(leaves.items()))
    for path, leaf in leaves.items():
        if not isinstance(leaf, Tensor):
            raise TypeError(f"{path} must be a tensor, got {type(leaf).__name__}")
        if leaf.device != first.device:
            raise ValueError(f"{path} is on {leaf.device}, but {first_path} on {first.device}")
    return first


def _check(name: str, path: str, leaf: _Leaf, first: tuple[str, _Leaf] | None) -> None:
    """`first` is the leaf whose batch axis this one must share, with its path."""
    if not (leaf.dtype.is_floating_point or leaf.dtype.is_complex):
        raise TypeError(f"{name}{path} must be floating point, got {leaf.dtype}")
    if first is not None and not leaf.shape:
        raise ValueError(f"{name}{path} has no batch axis; pass batched=False for one problem")
    if first is not None and leaf.shape[0] != first[1].shape[0]:
        raise ValueError(
            f"{name}{path} has batch size {leaf.shape[0]}, but {name}{first[0]} has "
            f"{first[1].shape[0]}; pass batched=False if axis 0 is not a batch"
        )


def device_of(state: Any, name: str = "z0") -> torch.device:
    """Where a state lives."""
    return (state if isinstance(state, Tensor) else _first_of(state, name)).device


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
        first = state if isinstance(state, Tensor) else _first_of(state, name)
        self.device: torch.device = first.device
        self._tree = _Leaf(first) if first is state else tree_map(_Leaf, state)
        self._leaves: dict[str, _Leaf] = (
            {"": self._tree} if first is state else dict(walk(self._tree))
        )
        leading = next(iter(self._leaves.items()))
        widths, epsilons, self.dtype = [], [], torch.float32
        for path, leaf in self._leaves.items():
            _check(name, path, leaf, leading if batched else None)
            widths.append(leaf.width(batched))
            epsilons.append(torch.finfo(leaf.dtype).eps)
            self.dtype = torch.float64 if leaf.dtype in _DOUBLE else self.dtype
        self.batched = self._has_batch_axis = batched
        self.batch: int = leaf.shape[0] if batched else 1
        self.samples: tuple[int, ...] = (self.batch,) if batched else ()
        self.space = Space(tuple(widths))
        self.sizes: int | Tensor = sum(widths)
        self.precision = Precision(self.dtype, max(epsilons), min(epsilons))
        # The usual state is one real tensor, and mapping it needs a reshape at most.
        plain = first is state and leaf.dtype == self.dtype and not leaf.channels_last
        self._shape = leaf.shape if plain else None
        self._is_matrix = plain and batched and len(leaf.shape) == 2

    def merged(self, state: Any) -> Layout:
        """The layout with all the samples of `state` in one row."""
        other = Layout(state, batched=False)
        other.samples = self.samples
        return other

    def for_gradients(self) -> Layout:
        """The layout for a gradient by the state, which is zero in any padding."""
        return self

    def for_directions(self) -> Layout:
        """The same for a step of the solver, whose tensors keep the digits of the matrix."""
        other = self.for_gradients()
        if any(leaf.dtype != self.dtype for leaf in self._leaves.values()):
            other = copy.copy(other)
            other._tree = tree_map(lambda leaf: leaf.changed(dtype=self.dtype), self._tree)
            other._leaves = dict(walk(other._tree))
        return other

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the state's tensors."""
        return [leaf.shape for leaf in self._leaves.values()]

    @property
    def is_real(self) -> bool:
        return not any(leaf.dtype.is_complex for leaf in self._leaves.values())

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
        other._tree = tree_map(lambda leaf: leaf.changed(batch=batch), self._tree)
        other._leaves = dict(walk(other._tree))
        other._shape = None if self._shape is None else (batch, *self._shape[1:])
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
