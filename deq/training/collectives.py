"""Small exchanges between ranks. In a single process they do nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")
_in_step: ContextVar[bool] = ContextVar("in_step", default=True)


@contextmanager
def out_of_step() -> Iterator[None]:
    """For code that each rank runs at its own pace, and that so can't exchange anything."""
    token = _in_step.set(False)
    try:
        yield
    finally:
        _in_step.reset(token)


def is_in_step() -> bool:
    return _in_step.get()


def world_size() -> int:
    """The number of ranks, or 1 while there is no process group."""
    started = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if started else 1


def start_sum(values: list[float], device: torch.device) -> Callable[[], list[float]]:
    """Begin to sum `values` over all ranks. Only the function that is returned waits for them."""
    if world_size() == 1:
        return lambda: values
    tensor = torch.tensor(values, dtype=torch.float32, pin_memory=device.type == "cuda")
    tensor = tensor.to(device, non_blocking=True)
    work = distributed.all_reduce(tensor, async_op=True)

    @cache
    def result() -> list[float]:
        work.wait()
        return tensor.tolist()

    return result


def all_reduce_sum(values: list[float], device: torch.device) -> list[float]:
    """The sums of `values` over all ranks."""
    return start_sum(values, device)()


def gather_objects(own: T) -> list[T]:
    """Every rank's plain value."""
    found: list[Any] = [own] * world_size()
    if len(found) > 1:
        distributed.all_gather_object(found, own)
    return found
