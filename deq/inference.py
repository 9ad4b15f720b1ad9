"""Differentiating under `torch.inference_mode`, whose tensors autograd refuses to save."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from deq.state import tree_map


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
