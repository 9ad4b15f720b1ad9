"""Warnings, each of which names the solve that it is about, and its entry in the manual."""

from __future__ import annotations

import inspect
import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NewType
from weakref import WeakKeyDictionary

import torch
from torch import nn

Advice = NewType("Advice", str)


def advice(message: str, entry: str) -> Advice:
    """`message`, followed by where to read more. `entry` is a heading's anchor on that page."""
    return Advice(f"{message}. See docs/warnings.md#{entry}")


def warn(message: Advice) -> None:
    """Give a `RuntimeWarning`. Messages hold no measurements, so that Python shows each once."""
    warnings.warn(message, RuntimeWarning, stacklevel=1)


class Reporter:
    """Gives the warnings of one solve, which `origin` names. Only its first failure is told, since
    the later ones follow from that."""

    def __init__(self, origin: Callable[[], str] | None = None) -> None:
        self._origin, self._has_failed = origin, False

    def named(self, message: str) -> str:
        """`message`, with the solve's name before the link to the manual."""
        if self._origin is None:
            return message
        text, link, entry = message.partition(". See docs/")
        return f"{text}. This is in {self._origin()}{link}{entry}"

    def note(self, message: Advice) -> None:
        """Warn of something that leaves the result right."""
        warn(Advice(self.named(message)))

    def fail(self, message: Advice) -> None:
        """Warn of a wrong result."""
        if not self._has_failed:
            self._has_failed = True
            self.note(message)


def log_warning(message: str, entry: str) -> None:
    """Warn in the log, which shows every occurrence. This is for events in a run or its data."""
    logging.getLogger("deq").warning(advice(message, entry))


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
