"""States whose samples are not simply their rows: graphs in one batch, and padded sequences."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq._core.host import can_peek
from deq._core.space import SplitSpace
from deq._core.state import Layout
from deq._core.trees import branches, map_tensors, tensors, tree_map, walk


class GroupedLayout(Layout):
    """A layout with a `mask`, a `sample_index`, or both, as `fixed_point` takes them.

    Padding is zero in the matrix, and so counts in no norm or product. In the state it keeps the
    value that it has in `state`. Samples of different sizes are cut into rows of their mean size,
    so the matrix is at most twice as large as the state.
    """

    _real: Tensor | None = None
    """Where the state, flattened, is no padding."""
    _padding: Tensor | None = None
    _places: Tensor | None = None
    """Where each of its numbers goes in the matrix."""
    _first_rows: Tensor | None = None

    def __init__(self, state: Any, batched: bool, sample_index: Any, mask: Any) -> None:
        super().__init__(state, batched and sample_index is None)
        self._mask = mask
        axes = max([1, *(each.ndim for each in tensors(mask))])
        self.entry_size = min(math.prod(leaf.shape[axes:]) for leaf in tensors(state))
        if mask is not None:
            self._real = super().flatten(_spread(mask, state)) != 0
            self._padding = super().flatten(state).detach().nan_to_num(0, 0, 0)
            self.sizes = self._real.sum(1).to(self.dtype)
        if sample_index is not None:
            if torch.compiler.is_compiling():
                raise ValueError(
                    "with sample_index, the shapes of a solve depend on its data, so it can't be "
                    "exported or compiled whole; drop fullgraph=True, or pass batched=False instead"
                )
            self._cut_into_rows(_indices(sample_index, state, self.device))

    def _cut_into_rows(self, indices: list[Tensor]) -> None:
        widths = self.space.widths
        with _compat.outside_transforms():  # The solver's loop runs outside them too.
            plain = [_compat.unwrap_all(index) for index in indices]
            if any(a.ndim != b.ndim for a, b in zip(plain, indices)):
                raise ValueError("vmap can't map sample_index; put all the graphs in one batch")
            if not sum(widths):
                self.samples = (0,)
                return
            self._places, sample, count, width, most = _places(plain, widths)
            part = None
            if len(widths) > 1:
                numbers = torch.cat([sample.new_full((n,), i) for i, n in enumerate(widths)])
                part = _scatter(numbers, self._places, (len(sample), width))
            self.space = SplitSpace(sample, count, most, widths, part)
            self._first_rows = torch.searchsorted(sample, torch.arange(count, device=self.device))
        self._rows = len(sample), width
        self.batched, self.batch, self.samples = True, len(sample), (count,)
        real = self._real if self._real is not None else self._places.new_ones(1, sum(widths))
        real = _scatter(real[0].to(self.dtype), self._places, self._rows)
        self.sizes = self.space.total(real.sum(1))

    def merged(self, state: Any) -> Layout:
        other = GroupedLayout(state, False, None, self._mask)
        other.samples = self.samples
        return other

    def subset(self, rows: Tensor) -> Layout:
        other = super().subset(rows)
        assert isinstance(other, GroupedLayout) and self._padding is not None
        assert self._real is not None and self._places is None
        other._real, other._padding = self._real[rows], self._padding[rows]
        return other

    def flatten(self, state: Any, what: str = "the state") -> Tensor:
        matrix = super().flatten(state, what)
        if self._real is not None:
            matrix = torch.where(self._real, matrix, 0)
        return matrix if self._places is None else _scatter(matrix[0], self._places, self._rows)

    def unflatten(self, matrix: Tensor, copy: bool = False) -> Any:
        if self._places is not None:
            matrix, copy = matrix.reshape(-1).index_select(0, self._places)[None], False
        if self._real is not None and self._padding is not None:
            matrix, copy = torch.where(self._real, matrix, self._padding), False
        return super().unflatten(matrix, copy)

    def for_gradients(self) -> Layout:
        other = copy.copy(self)
        other._padding = None
        return other

    def per_sample(self, values: Tensor) -> Tensor:
        if self._first_rows is None:
            return super().per_sample(values)
        return values.index_select(-1, self._first_rows)

    def per_row(self, values: Tensor) -> Tensor:
        if isinstance(self.space, SplitSpace):
            return values.index_select(0, self.space.sample)
        return values


def layout_of(state: Any, batched: bool, sample_index: Any = None, mask: Any = None) -> Layout:
    """The layout for these arguments of a solve."""
    if sample_index is None and mask is None:
        return Layout(state, batched)
    return GroupedLayout(state, batched, sample_index, mask)


def without_nan_padding(inputs: Any, mask: Any) -> Any:
    """`inputs`, with zeros for what isn't finite in the padding of the tensors that a mask fits.
    No cell could ignore such values, since `0 · NaN` is NaN."""
    masks = [each for each in tensors(mask) if not each.is_floating_point()]
    if not masks:
        return inputs
    if not isinstance(mask, Tensor) and (given := branches(inputs)) is not None:
        own = dict(walk(mask))
        if dict(walk(inputs)).keys() == own.keys():  # Each tensor has a mask of its own.
            parts = (own[path] for path, _ in walk(inputs))
            return tree_map(lambda x: without_nan_padding(x, next(parts)), inputs)
        if type(inputs) is dict:
            return {key: without_nan_padding(child, mask) for key, child in given.items()}
        if type(inputs) in (tuple, list):
            return type(inputs)([without_nan_padding(child, mask) for child in inputs])
    return map_tensors(lambda x: _cleaned(x, [each for each in masks if _fits(each, x)]), inputs)


def _cleaned(x: Tensor, masks: list[Tensor]) -> Tensor:
    if not (masks and (x.is_floating_point() or x.is_complex()) and x.layout == torch.strided):
        return x
    # With one number for each position, it may be an attention mask, which holds −inf by design.
    has_features = x.is_complex() or math.prod(x.shape[masks[0].ndim :]) > 1
    keep = x.isfinite() if has_features else x < torch.inf
    for mask in masks:
        keep = keep | _with_axes_of(mask, x)
    return torch.where(keep, x, 0)


def _fits(mask: Tensor, x: Tensor) -> bool:
    return mask.ndim <= x.ndim and all(size in (1, n) for size, n in zip(mask.shape, x.shape))


def _with_axes_of(mask: Tensor, x: Tensor) -> Tensor:
    return mask.to(x.device, torch.bool).reshape(*mask.shape, *[1] * (x.ndim - mask.ndim))


def _for_each_tensor(name: str, given: Any, state: Any) -> list[tuple[str, Tensor, Any]]:
    """The state's tensors, each with its path and its part of `given`."""
    leaves = dict(walk(state, "z0"))
    if isinstance(given, Tensor):
        return [(path, leaf, given) for path, leaf in leaves.items()]
    parts = dict(walk(given, "z0"))
    fits = branches(given) is not None and parts.keys() == leaves.keys()
    if not fits or not all(isinstance(part, Tensor | None) for part in parts.values()):
        raise TypeError(
            f"{name} must be a tensor, or one for each tensor of z0 in the same containers; got "
            f"{type(given).__name__}" + (", and only DEQ takes a function" * callable(given))
        )
    return [(path, leaf, parts[path]) for path, leaf in leaves.items()]


def _spread(mask: Any, state: Any) -> Any:
    """A state that is not zero just where `mask` holds."""
    spread = []
    for path, leaf, part in _for_each_tensor("mask", mask, state):
        if part is None:
            part = leaf.new_ones((), dtype=torch.bool)
        if part.is_floating_point():
            raise TypeError(f"mask must hold booleans, true for real entries; got {part.dtype}")
        if part.dtype != torch.bool and can_peek(part) and (part != part.bool()).any():
            raise ValueError(
                "mask must hold only zeros and ones; make one from lengths with "
                "torch.arange(longest) < lengths[:, None]"
            )
        if not _fits(part, leaf):
            raise ValueError(
                f"mask has shape {tuple(part.shape)}, but must cover the leading axes of {path}, "
                f"which is {tuple(leaf.shape)}"
            )
        ones = _with_axes_of(part, leaf).expand(leaf.shape).to(leaf.dtype)
        spread.append(ones * (1 + 1j) if leaf.is_complex() else ones)
    parts = iter(spread)
    return tree_map(lambda _: next(parts), state)


def _indices(sample_index: Any, state: Any, device: torch.device) -> list[Tensor]:
    indices = []
    for path, leaf, index in _for_each_tensor("sample_index", sample_index, state):
        if index is None or index.is_floating_point() or index.dtype == torch.bool:
            raise TypeError(f"sample_index must hold integers, got {getattr(index, 'dtype', None)}")
        if index.ndim != 1 or index.shape != leaf.shape[:1]:
            raise ValueError(
                f"sample_index has shape {tuple(index.shape)}, but needs one number for each entry "
                f"on axis 0 of {path}, which is {tuple(leaf.shape)}"
            )
        indices.append(index.to(device, torch.long))
    return indices


def _places(indices: list[Tensor], widths: tuple[int, ...]) -> tuple[Tensor, Tensor, int, int, int]:
    """Where each number of the state goes in the matrix, each row's sample, the number of samples,
    the width of a row and the size of the largest sample.
    `widths` counts the numbers in each tensor of the state."""
    index = torch.cat(indices)
    lowest, highest = torch.stack(index.aminmax()).tolist()
    if lowest < 0 or highest >= 16 * len(index) + 1024:
        raise ValueError(
            f"sample_index must number the samples from 0, but runs from {lowest} to {highest}; "
            "torch.unique(sample_index, return_inverse=True)[1] does that"
        )
    count, width = highest + 1, -(-sum(widths) // (highest + 1))
    entry_widths = [total // max(len(each), 1) for each, total in zip(indices, widths)]
    lengths = torch.cat([torch.full_like(each, n) for each, n in zip(indices, entry_widths)])
    sizes = index.new_zeros(count).index_add(0, index, lengths)
    rows = (sizes + width - 1).div(width, rounding_mode="floor").clamp(min=1)
    gaps = rows * width - sizes
    # In the order of the samples, an entry comes after all earlier entries and all earlier gaps.
    order = index.argsort(stable=True)
    earlier = torch.empty_like(index).index_copy(0, order, lengths[order].cumsum(0)) - lengths
    starts = (earlier + (gaps.cumsum(0) - gaps)[index]).split([len(each) for each in indices])
    places = [
        (start[:, None] + torch.arange(n, device=index.device)).flatten()
        for start, n in zip(starts, entry_widths)
    ]
    height, most = torch.stack([rows.sum(), sizes.max()]).tolist()
    return torch.cat(places), torch.repeat_interleave(rows, output_size=height), count, width, most


def _scatter(values: Tensor, places: Tensor, shape: tuple[int, int]) -> Tensor:
    return values.new_zeros(shape[0] * shape[1]).scatter(0, places, values).view(shape)
