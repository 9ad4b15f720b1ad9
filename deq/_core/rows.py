"""Operations on `(batch, n)` matrices that treat each row as its own vector."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def norm(rows: Tensor) -> Tensor:
    """The length of each row."""
    return torch.linalg.vector_norm(rows, dim=1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of each pair of rows."""
    return torch.linalg.vecdot(a, b, dim=1)


def divide(a: Tensor | float, b: Tensor, where: Tensor) -> Tensor:
    """`a / b` on `where` and zero elsewhere, with a finite gradient in both."""
    return torch.where(where, a / torch.where(where, b, 1), 0)


def select(mask: Tensor, a: Tensor | float, b: Tensor | float) -> Tensor:
    """For each sample, its part of `a` where `mask` holds and of `b` elsewhere."""
    ndim = max(x.ndim for x in (a, b) if isinstance(x, Tensor))
    return torch.where(mask.reshape(mask.shape + (1,) * (ndim - 1)), a, b)


def unit(rows: Tensor) -> Tensor:
    """Each row at length one; a zero row stays zero."""
    size = rows.detach().abs().amax(dim=1, keepdim=True)  # its square could leave the range
    rows = rows / torch.where(size > 0, size, 1)
    length = norm(rows)
    return rows / torch.where(length > 0, length, 1)[:, None]


def pull_back(output: Tensor, z: Tensor, v: Tensor, create_graph: bool = False) -> Tensor:
    """`vᵀ ∂output/∂z`, keeping the graph for the next product."""
    if not output.requires_grad:
        return torch.zeros_like(z)
    (product,) = torch.autograd.grad(
        output, z, v, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    return torch.zeros_like(z) if product is None else product
