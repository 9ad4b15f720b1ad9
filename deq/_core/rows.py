"""Operations on `(batch, n)` matrices that treat each row as its own vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deq._core.host import max_over_ranks, surely

Operator = Callable[[Tensor], Tensor]


def norm(rows: Tensor) -> Tensor:
    """The length of each row."""
    return torch.linalg.vector_norm(rows, 2, 1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each pair of rows."""
    return torch.linalg.vecdot(a, b, dim=1)


def divide(a: Tensor | float, b: Tensor, where: Tensor) -> Tensor:
    """`a / b` on `where` and zero elsewhere, with a finite gradient in both."""
    return torch.where(where, a / torch.where(where, b, 1), 0)


def select(mask: Tensor, a: Tensor | float, b: Tensor | float) -> Tensor:
    """For each sample, its part of `a` where `mask` holds and of `b` elsewhere."""
    if isinstance(a, Tensor) and surely(mask):
        return a
    ndim = max([x.ndim for x in (a, b) if isinstance(x, Tensor)])
    return torch.where(mask if ndim == 1 else mask.reshape(mask.shape + (1,) * (ndim - 1)), a, b)


def unit(rows: Tensor) -> Tensor:
    """Each row at length one; a zero row stays zero."""
    # Scaling first keeps the squares from overflowing or underflowing.
    size = rows.detach().abs().amax(dim=1, keepdim=True)
    rows = rows / torch.where(size > 0, size, 1)
    length = norm(rows)
    return rows / torch.where(length > 0, length, 1)[:, None]


def magnitude(rows: Tensor) -> Tensor:
    """A power of two near each row's largest entry, `(batch, 1)`. Dividing by it is exact, and
    brings tiny and huge rows into range. A non-finite row stays non-finite."""
    if not rows.shape[1]:
        return rows.new_ones(rows.shape[0], 1)
    size = rows.abs().amax(dim=1, keepdim=True)
    return torch.where(size > 0, size.log2().floor().exp2(), 1)


def common_magnitude(rows: Tensor, groups: Sequence[Any] = ()) -> Tensor:
    """One `magnitude` for all finite entries, over the ranks of `groups` too."""
    return max_over_ranks(magnitude(rows.nan_to_num(0, 0, 0).reshape(1, -1)), groups)


def pull_back(output: Tensor, z: Tensor, v: Tensor, create_graph: bool = False) -> Tensor:
    """`vᵀ ∂output/∂z`, keeping the graph for the next product."""
    if not output.requires_grad:
        return torch.zeros_like(z)
    (product,) = torch.autograd.grad(
        output, z, v, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    return torch.zeros_like(z) if product is None else product
