"""Sparse features that can be differentiated through twice."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, dense: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.matrices = transposed, matrix
        return matrix @ dense.contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, *ctx.matrices), None, None


class SparseMatrix:
    """A constant sparse matrix for `matrix @ weights`, with derivatives of any order.

    It keeps the matrix and its transpose in CSR form. A torch sparse tensor would transpose itself
    in every backward pass, which takes far longer than the product.

    Args:
        matrix: A SciPy sparse matrix or a torch tensor.
        dtype: Default: the matrix's own.
        device: Default: the matrix's own.

    Examples:
        >>> import deq, torch
        >>> deq.bilevel.SparseMatrix(2 * torch.eye(2)) @ torch.ones(2)
        tensor([2., 2.])
    """

    def __init__(self, matrix: Any, dtype: torch.dtype | None = None, device: Any = None) -> None:
        if not isinstance(matrix, Tensor):
            entries = matrix.tocoo()
            where = torch.stack([torch.as_tensor(entries.row), torch.as_tensor(entries.col)])
            matrix = torch.sparse_coo_tensor(
                where, entries.data, entries.shape, check_invariants=True
            )
        if matrix.ndim != 2 or matrix.requires_grad:
            raise ValueError("matrix must have two axes, and must not need a gradient")
        matrix = matrix.to_sparse_coo().to(device=device, dtype=dtype)
        self.shape: torch.Size = matrix.shape
        self._matrix, self._transposed = _csr(matrix), _csr(matrix.t())

    def __matmul__(self, dense: Tensor) -> Tensor:
        return _Product.apply(dense, self._matrix, self._transposed)


def _csr(matrix: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # "CSR support is in beta"
        csr = matrix.coalesce().to_sparse_csr()
        # MKL takes 32-bit indices, and would convert longer ones for every product.
        index = torch.int32 if max(*csr.shape, len(csr.values())) < 2**31 else torch.int64
        rows, columns = csr.crow_indices().to(index), csr.col_indices().to(index)
        return torch.sparse_csr_tensor(rows, columns, csr.values(), csr.shape)
