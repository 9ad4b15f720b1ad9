"""Small exchanges between ranks. In a single process they do nothing."""

from __future__ import annotations

from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")


def world_size() -> int:
    """The number of ranks, or 1 while there is no process group."""
    started = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if started else 1


def all_reduce_sum(values: list[float], device: torch.device) -> list[float]:
    """The sums of `values` over all ranks."""
    if world_size() == 1:
        return values
    tensor = torch.tensor(values, dtype=torch.float32, device=device)
    distributed.all_reduce(tensor)
    return tensor.tolist()


def gather_objects(own: T) -> list[T]:
    """Every rank's plain value."""
    found: list[Any] = [own] * world_size()
    if len(found) > 1:
        distributed.all_gather_object(found, own)
    return found
