"""What a warning calls the layer or the function that it is about."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

_PATHS: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()


def describe(kind: str, function: Any, path: str = "") -> str:
    """Such as `root_find(g)`, or `the layer Net.deq = DEQ(Cell)`."""
    function = function.func if isinstance(function, partial) else function
    name = getattr(function, "__qualname__", type(function).__name__).replace(".<locals>", "")
    return f"the layer {path} = {kind}({name})" if path else f"{kind}({name})"


def describer(layer: nn.Module, cell: Any) -> Callable[[], str] | None:
    """What will `describe` a layer. A warning may come after the call, so its path is found now."""
    if torch.compiler.is_compiling():
        return None
    if (path := _PATHS.get(layer)) is None:
        path = _PATHS[layer] = _path_in_caller(layer)
    return partial(describe, type(layer).__name__, cell, path)


def _path_in_caller(layer: nn.Module) -> str:
    """Such as `Net.blocks.2.deq`, or "" if no module that holds `layer` is being called. A module
    doesn't know its parents, so they are looked for among the callers."""
    callers, frame = [], inspect.currentframe()
    while frame is not None:
        code = frame.f_code
        if code.co_name in ("forward", "training_step") and code.co_varnames[:1] == ("self",):
            callers.append(frame.f_locals.get("self"))
        frame = frame.f_back
    for caller in reversed(callers):
        for path, module in caller.named_modules() if isinstance(caller, nn.Module) else ():
            if module is layer and path:
                return f"{type(caller).__name__}.{path}"
    return ""
