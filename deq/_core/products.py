"""The solvers' products and solves, for stacks of matrices with one for each sample.

On a GPU, torch's own have two traps. It hands a `bmm` with an inner size of 1 to Triton, which
needs a C compiler, and the derivative of any product or solve with a vector is such a `bmm`. And
if the user allows TF32 for their model, the solver's products keep three digits too.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq._core.settings import SharedSetting

_convolutions: Any = torch.backends.cudnn.conv  # type: ignore[attr-defined]


def is_differentiated() -> bool:
    """Whether autograd or a `torch.func` transform is following the operations."""
    return torch.is_grad_enabled() or _compat.in_transform()


def product(a: Tensor, b: Tensor, base: Tensor | None = None) -> Tensor:
    """`a @ b`, plus `base` if it is given."""
    if a.is_cpu or torch.compiler.is_compiling():
        return torch.bmm(a, b) if base is None else torch.baddbmm(base, a, b)
    if a.shape[2] == 1:
        return a * b if base is None else torch.addcmul(base, a, b)
    if 1 in (a.shape[1], b.shape[2]) and is_differentiated():
        total = (a.unsqueeze(3) * b.unsqueeze(1)).sum(2)
        return total if base is None else base + total
    with _all_digits(a):
        return torch.bmm(a, b) if base is None else torch.baddbmm(base, a, b)


def add_product_(target: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`target += a @ b`."""
    if target.is_cpu:
        return target.baddbmm_(a, b)
    with _all_digits(a):
        return target.baddbmm_(a, b)


def solve_unchecked(matrix: Tensor, b: Tensor) -> Tensor:
    """`matrix⁻¹ b`. `torch.linalg.solve` would wait for the device, to check for errors."""
    return torch.linalg.solve_ex(matrix, b).result


def solve_with(method: Callable[[Tensor, Tensor], Tensor], matrix: Tensor, b: Tensor) -> Tensor:
    """`method(matrix, b)`, where that is one of torch's linear solves and `b` is one column."""
    if b.is_cpu or not is_differentiated():
        return method(matrix, b)
    if b.shape[1] == 1:
        return b / matrix
    return method(matrix, b.expand(-1, -1, 2))[:, :, :1]  # The derivative's inner size is then 2.


def _ieee_products() -> Callable[[], None]:
    products = torch.backends.cuda.matmul
    before, products.fp32_precision = products.fp32_precision, "ieee"
    return partial(setattr, products, "fp32_precision", before)


_without_tf32 = SharedSetting(_ieee_products)


def _allows_tf32() -> bool:
    return _without_tf32.is_active or torch.backends.cuda.matmul.fp32_precision == "tf32"


def rounds_to_tf32(device: torch.device, convolutions: bool) -> bool:
    """Whether float32 code loses digits to TF32 there. By default, only `convolutions` do."""
    if device.type != "cuda" or not torch.cuda.is_initialized():
        return False
    allowed = _allows_tf32() or (convolutions and _convolutions.fp32_precision == "tf32")
    return allowed and torch.cuda.get_device_capability(device) >= (8, 0)


def _all_digits(like: Tensor) -> AbstractContextManager[Any]:
    return _without_tf32 if like.dtype == torch.float32 and _allows_tf32() else nullcontext()
