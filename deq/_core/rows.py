"""Operations on `(batch, n)` matrices that treat each row as its own vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deq._core.host import max_over_ranks, surely
from deq._core.space import WHOLE_ROWS

Operator = Callable[[Tensor], Tensor]


def divide(a: Tensor | float, b: Tensor, where: Tensor) -> Tensor:
    """`a / b` on `where` and zero elsewhere, with a finite gradient in both."""
    return torch.where(where, a / torch.where(where, b, 1), 0)


def select(mask: Tensor, a: Tensor | float, b: Tensor | float) -> Tensor:
    """For each sample, its part of `a` where `mask` holds and of `b` elsewhere."""
    if isinstance(a, Tensor) and surely(mask):
        return a
    ndim = max([x.ndim for x in (a, b) if isinstance(x, Tensor)])
    return torch.where(mask if ndim == 1 else mask.reshape(mask.shape + (1,) * (ndim - 1)), a, b)


def common_magnitude(rows: Tensor, groups: Sequence[Any] = ()) -> Tensor:
    """One `magnitude` for all finite entries, over the ranks of `groups` too."""
    return max_over_ranks(WHOLE_ROWS.magnitude(rows.nan_to_num(0, 0, 0).reshape(1, -1)), groups)


def pull_back(output: Tensor, z: Tensor, v: Tensor, create_graph: bool = False) -> Tensor:
    """`vᵀ ∂output/∂z`, keeping the graph for the next product."""
    if not output.requires_grad:
        return torch.zeros_like(z)
    (product,) = torch.autograd.grad(
        output, z, v, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    return torch.zeros_like(z) if product is None else product
