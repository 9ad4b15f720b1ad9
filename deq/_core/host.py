"""Looking at a tensor's values from Python, which on a GPU means waiting for it."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deq import _compat

_pending: deque[tuple[Any, Tensor, Callable[[], None]]] = deque()


def is_traced() -> bool:
    """Whether operators are being recorded or transformed, so that tensors hold no plain values."""
    return torch.compiler.is_compiling() or _compat.in_torch_func()


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being captured."""
    cuda = device.type == "cuda" and torch.cuda.is_initialized()
    return cuda and torch.cuda.is_current_stream_capturing()


def can_peek(tensor: Tensor) -> bool:
    """Whether reading `tensor` is free: it is in the CPU's memory, and no tracer is watching."""
    if is_traced() or not tensor.is_cpu:
        return False
    return type(tensor) is Tensor and not _compat.in_dispatch_mode()


def surely(mask: Tensor) -> bool:
    """Whether `mask` can be seen, for free, to hold everywhere. This only ever skips work that
    would change nothing, so a GPU, where the answer is always no, gets the same result."""
    if not can_peek(mask):
        return False
    return all(mask.tolist()) if mask.ndim == 1 and mask.numel() < 256 else bool(mask.all())


def surely_not(mask: Tensor) -> bool:
    """Whether `mask` can be seen, for free, to hold nowhere."""
    if not can_peek(mask):
        return False
    return not (any(mask.tolist()) if mask.ndim == 1 and mask.numel() < 256 else mask.any())


def largest(values: Tensor, groups: Sequence[Any] = ()) -> float:
    """Wait for the largest of `values`, or 0 if there are none, over the ranks of `groups`."""
    if _compat.in_torch_func():
        with _compat.outside_transforms():
            return largest(_compat.unwrap_all(values), groups)
    top = values.detach().max() if values.numel() else values.new_zeros(())
    for group in groups:
        top = top.float()
        torch.distributed.all_reduce(top, torch.distributed.ReduceOp.MAX, group)
    return float(top.item())


def any_of(
    masks: Sequence[Tensor | None], device: torch.device, groups: Sequence[Any] = ()
) -> list[bool]:
    """For each mask, whether it holds anywhere on any rank of `groups`, in at most one wait."""
    if _compat.in_torch_func():
        with _compat.outside_transforms():
            plain = [None if mask is None else _compat.unwrap_all(mask) for mask in masks]
            return any_of(plain, device, groups)
    if not groups and all(mask is None for mask in masks):
        return [False] * len(masks)
    never = torch.zeros((), dtype=torch.bool, device=device)
    found = torch.stack([never if mask is None else mask.any() for mask in masks])
    for group in groups:
        found = found.float()
        torch.distributed.all_reduce(found, torch.distributed.ReduceOp.MAX, group)
    return [bool(answer) for answer in found.tolist()]


def when_true(flags: Tensor, action: Callable[[], None], wait: bool) -> None:
    """Call `action` if any of `flags` holds. Without `wait`, a GPU's answer is left to arrive, and
    a later call acts on it. Traced code has no answer, and does nothing."""
    if torch.compiler.is_compiling() or is_capturing(flags.device):
        return
    if wait or can_peek(_compat.unwrap_all(flags)):
        if any_of([flags], flags.device)[0]:
            action()
    elif flags.is_cuda and type(flags) is Tensor and not _compat.in_torch_func():
        answer, arrived = flags.any().to("cpu", non_blocking=True), torch.cuda.Event()
        arrived.record(torch.cuda.current_stream(flags.device))
        _pending.append((arrived, answer, action))
    for _ in range(len(_pending)):
        try:
            entry = _pending.popleft()
        except IndexError:  # another thread took it
            return
        if not entry[0].query():
            _pending.append(entry)
        elif entry[1]:
            entry[2]()


def warn(message: str) -> None:
    """Give a `RuntimeWarning`. Messages hold no figures, so that Python shows each one once."""
    warnings.warn(message, RuntimeWarning, stacklevel=1)
