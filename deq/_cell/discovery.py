"""Finding the modules and the stored tensors that a function uses, wherever it gets them from."""

from __future__ import annotations

import functools
import inspect
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

import torch
from torch import nn

from deq import _compat
from deq._core.settings import SharedSetting

_ATOMS = {int, float, bool, str, type(None)}
_MUTABLE = (nn.Module, list, dict, deque)
_INHERITED = frozenset(vars(nn.Module()))

Watcher = Callable[[nn.Module, bool], None]
"""Takes a module, and whether its call has already begun."""


class _Watchers(threading.local):
    def __init__(self) -> None:
        self.stack: list[Watcher] = []


_watchers = _Watchers()


def announce(module: nn.Module, running: bool = False) -> None:
    """Tell this thread's watchers of `module`. If solves are nested, the outer one is told first:
    it ends last, so it must be the one that restores the module."""
    for watcher in tuple(_watchers.stack):
        watcher(module, running)


@_compat.never_compile
def _before_each_module(module: nn.Module, _: Any) -> None:
    if not torch.compiler.is_dynamo_compiling():
        announce(module, running=True)


_hook = SharedSetting(lambda: _compat.global_pre_hook(_before_each_module))


class Watch:
    """A context that shows `watcher` each module that is called, except in compiled code."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher

    def __enter__(self) -> None:
        _hook.__enter__()
        _watchers.stack.append(self._watcher)

    def __exit__(self, *failure: Any) -> None:
        _watchers.stack.pop()
        _hook.__exit__()


def reachable(value: Any, seen: set[int] | None = None) -> Iterator[nn.Module]:
    """The modules in arguments, containers, closures and other modules' attributes. This serves
    compiled code, which can't be watched. It may find modules that are never called."""
    seen = set() if seen is None else seen
    if id(value) in seen or isinstance(value, torch.Tensor | str | int | float | None):
        return
    seen.add(id(value))
    for child in _children(value):
        yield from reachable(child, seen)
    if isinstance(value, nn.Module):
        yield value


def stored_numbers(values: Iterable[Any], seen: set[int], depth: int = 8) -> int:
    """Roughly how many numbers the tensors in these objects hold, parameters aside."""
    total = 0
    for value in values:
        if isinstance(value, torch.Tensor):
            total += value.numel()
        elif depth and type(value) not in _ATOMS and id(value) not in seen:
            seen.add(id(value))
            total += stored_numbers(_contents(value), seen, depth - 1)
    return total


def _contents(value: Any) -> Iterable[Any]:
    """Where `value` could keep a cache. It runs in every solve, so it must stay quick."""
    if isinstance(value, nn.Module):
        attributes = vars(value)
        if type(value).__module__.startswith("deq."):
            return ()
        own = () if type(value).__module__.startswith("torch.") else attributes.keys() - _INHERITED
        return [*map(attributes.get, own), *_compat.buffers_and_children(value)]
    if isinstance(value, dict | tuple | list | deque):
        items = value.values() if isinstance(value, dict) else value
        # A long one is data or a log. Its length still shows whether it gains tensors.
        if len(value) <= 128:
            return items
        last = next(reversed(items))
        return [last] * len(value) if isinstance(last, torch.Tensor) else ()
    if inspect.isfunction(value) or inspect.ismethod(value) or type(value) is functools.partial:
        return _children(value, _MUTABLE)
    held = () if isinstance(value, type | ModuleType) else getattr(value, "__dict__", {}).values()
    if "cache" in type(value).__name__.lower():
        return held
    # Any other object may lead to the whole program, so only its own containers are followed.
    return [item for item in held if isinstance(item, torch.Tensor | list | tuple | deque)]


def _children(value: Any, global_types: Any = nn.Module) -> list[Any]:
    if isinstance(value, nn.Module):
        return [*value.children(), *(v for key, v in vars(value).items() if key[0] != "_")]
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, tuple | list | set):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__self__]
    if not inspect.isfunction(value):
        return []
    function = inspect.unwrap(value)
    if not inspect.isfunction(function):
        return [function]
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    children: list[Any] = [item for item in named if isinstance(item, global_types)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            children.append(cell.cell_contents)
    return children
