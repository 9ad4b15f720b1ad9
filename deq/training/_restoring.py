"""Running a model without leaving a trace in it, or in the random streams."""

from __future__ import annotations

import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import nn

from deq._compat import copy_all
from deq.training._batches import is_writable

_INHERITED = frozenset(vars(nn.Module()))
_LARGEST_STATE = 2**22
"""A larger tensor in an attribute is taken for constant data, and not copied."""


@contextmanager
def restored(module: nn.Module, on_gpu: bool) -> Iterator[None]:
    """Afterwards, put back the module's buffers and the random streams."""
    places = [(m, name, b) for m in module.modules() for name, b in m.named_buffers(recurse=False)]
    buffers = [buffer.detach() for _, _, buffer in places if is_writable(buffer)]
    saved = [buffer.clone() for buffer in buffers]
    gpu = torch.cuda.get_rng_state() if on_gpu else None
    host = torch.get_rng_state(), np.random.get_state(), random.getstate()
    torch.clear_autocast_cache()  # Its casts belong to another autograd graph, or CUDA graph.
    try:
        yield
    finally:
        torch.clear_autocast_cache()
        for owner, name, buffer in places:
            setattr(owner, name, buffer)
        copy_all(buffers, saved)
        torch.set_rng_state(host[0])
        np.random.set_state(host[1])
        random.setstate(host[2])
        if gpu is not None:
            with suppress(RuntimeError):  # after a capture that failed
                torch.cuda.set_rng_state(gpu)


@contextmanager
def attributes_restored(module: nn.Module) -> Iterator[None]:
    """Afterwards, put back what the modules keep in attributes, such as a state that they carry."""
    with ExitStack() as undo:
        for each in module.modules():
            _restore_later(undo, vars(each))
            for name in vars(each).keys() - _INHERITED:
                _restore_later(undo, vars(each)[name])
        yield


def _restore_later(undo: ExitStack, value: Any) -> None:
    """For the kinds of value that a forward pass may change in place."""
    if type(value) in (dict, OrderedDict, defaultdict, Counter, set, list, deque):
        undo.callback(_refill, value, value.copy())
    elif isinstance(value, torch.Generator):
        undo.callback(value.set_state, value.get_state())
    elif isinstance(value, np.random.Generator):
        undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif isinstance(value, np.random.RandomState):
        undo.callback(value.set_state, value.get_state())
    elif isinstance(value, random.Random):
        undo.callback(value.setstate, value.getstate())
    elif _may_be_state(value):
        undo.callback(value.data.copy_, value.detach().clone())


def _may_be_state(value: Any) -> bool:
    is_plain = type(value) is torch.Tensor and not value.is_inference()
    return is_plain and is_writable(value) and value.numel() <= _LARGEST_STATE


def _refill(container: Any, contents: Any) -> None:
    if isinstance(container, dict):  # It may be a module's own, which must never be empty.
        for key in container.keys() - contents.keys():
            del container[key]
        for key, item in contents.items():
            container[key] = item
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(contents)
