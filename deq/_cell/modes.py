"""The modes of torch that a solve has to switch: autocast, inference and saved-tensor hooks."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from deq import _compat
from deq._core.execution import autocast_dtype
from deq._core.settings import SharedSetting
from deq._core.trees import map_arguments


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, for the solver's own algebra."""
    if autocast_dtype(device) is None:
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def wider_than_float16(device: torch.device) -> AbstractContextManager[Any]:
    """Make a GPU's float16 autocast cast to float32, for code that is differentiated twice. Second
    derivatives overflow float16, as a normalisation's does with the cube of `1 / σ`."""
    if device.type != "cuda" or autocast_dtype(device) != torch.float16:
        return nullcontext()
    return torch.autocast("cuda", torch.float32)


def own_graph() -> AbstractContextManager[Any]:
    """Keep what is saved for backward away from the caller's saved-tensor hooks."""
    if torch.compiler.is_compiling() or not _compat.may_have_saved_tensor_hooks():
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)


ordinary_attention = SharedSetting(
    lambda: partial(_compat.swap_fast_attention, _compat.swap_fast_attention(False))
)
"""Without gradients, torch's transformer layers take a fast path that reads masks differently.
The solver would then find the solution of another function than the one that is differentiated."""


class OrdinaryTensors(TorchFunctionMode):
    """Hands each torch function ordinary copies of inference tensors, which autograd refuses to
    save, however it came by them."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[Tensor, Tensor] = {}

    def ordinary(self, x: Any) -> Any:
        """`x`, or if it is an inference tensor, its one copy."""
        if not isinstance(x, Tensor) or not x.is_inference():
            return x
        if x not in self._copies:
            self._copies[x] = x.clone()
        return self._copies[x]

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = map_arguments(self.ordinary, (args, kwargs or {}))
        return func(*args, **kwargs)


def leave_inference_mode(stack: ExitStack) -> OrdinaryTensors:
    """Trade inference mode for `no_grad` until `stack` closes."""
    stack.enter_context(torch.inference_mode(False))
    stack.enter_context(torch.no_grad())
    return OrdinaryTensors()


def refuse_inference(name: str) -> None:
    """Raise under inference mode, for work that needs gradients of the caller's own tensors."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError(f"{name} needs gradients; call it outside torch.inference_mode")
