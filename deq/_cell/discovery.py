"""Finding the modules that a function uses, wherever it gets them from."""

from __future__ import annotations

import functools
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import nn

from deq import _compat
from deq._core.settings import SharedSetting

Watcher = Callable[[nn.Module, bool], None]
"""Takes a module, and whether its call has already begun."""


class _Watchers(threading.local):
    def __init__(self) -> None:
        self.stack: list[Watcher] = []


_watchers = _Watchers()


def announce(module: nn.Module, running: bool = False) -> None:
    """Tell this thread's watchers of `module`. Outer solves come first, because they end last and
    so must be the ones to restore it."""
    for watcher in tuple(_watchers.stack):
        watcher(module, running)


@_compat.never_compile
def _before_each_module(module: nn.Module, _: Any) -> None:
    if not torch.compiler.is_dynamo_compiling():
        announce(module, running=True)


_hook = SharedSetting(lambda: _compat.global_pre_hook(_before_each_module))


@contextmanager
def watch(watcher: Watcher) -> Iterator[None]:
    """Show `watcher` each module that this thread calls, except from within compiled code."""
    _watchers.stack.append(watcher)
    try:
        with _hook:
            yield
    finally:
        _watchers.stack.pop()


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


def _children(value: Any) -> list[Any]:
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
    children: list[Any] = [item for item in named if isinstance(item, nn.Module)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            children.append(cell.cell_contents)
    return children
