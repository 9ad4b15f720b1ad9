"""Running a model without leaving a trace in it, or in the random streams."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import nn

from deq._compat import copy_all
from deq.training._batches import is_writable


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
    """Afterwards, put back whatever was assigned in the module, such as a state that it carries."""
    tables = [(vars(each), dict(vars(each))) for each in module.modules()]
    try:
        yield
    finally:
        for table, before in tables:
            for name in table.keys() - before.keys():
                del table[name]
            table.update(before)
