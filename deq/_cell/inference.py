"""Differentiating under `torch.inference_mode`, whose tensors autograd refuses to save."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from deq._core.state import tree_map


class OrdinaryTensors(TorchFunctionMode):
    """Hands each torch function ordinary copies of inference tensors, however it came by them."""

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
        args, kwargs = tree_map(self.ordinary, (args, kwargs or {}))
        return func(*args, **kwargs)


@contextmanager
def outside_inference(inputs: Any) -> Iterator[tuple[Any, OrdinaryTensors | None]]:
    """Trade inference mode, if it is on, for `no_grad`. Yield ordinary `inputs`, and their mode."""
    if not torch.is_inference_mode_enabled():
        yield inputs, None
        return
    copies = OrdinaryTensors()
    with torch.inference_mode(False), torch.no_grad():
        yield tree_map(copies.ordinary, inputs), copies


def refuse_inference(name: str) -> None:
    """Raise under inference mode, for work that needs gradients of the caller's own tensors."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError(f"{name} needs gradients; call it outside torch.inference_mode")
