"""Looking at a tensor's values from Python, which on a GPU means waiting for it."""

from __future__ import annotations

import atexit
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from deq import _compat

_FEW = 256
"""Python reads fewer numbers than this sooner than torch can reduce them."""
_pending: deque[tuple[Any, Tensor, Callable[[], None]]] = deque()
_asked_in_graph: list[list[tuple[Tensor, Callable[[], None]]]] = []


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being captured."""
    cuda = device.type == "cuda" and torch.cuda.is_initialized()
    return cuda and torch.cuda.is_current_stream_capturing()


def can_peek(tensor: Tensor) -> bool:
    """Whether reading `tensor` is free: it is in the CPU's memory, and no tracer is watching."""
    if is_dynamo_compiling():  # Other tracers have tensors of their own class.
        return False
    return type(tensor) is Tensor and tensor.is_cpu and not _compat.is_intercepted()


def can_read(tensor: Tensor) -> bool:
    """Whether `any_of` and `largest` need no wait for `tensor`. They see through `torch.func`."""
    if is_dynamo_compiling() or not _compat.in_torch_func():
        return can_peek(tensor)
    with _compat.outside_transforms():
        return can_peek(_compat.unwrap_all(tensor))


def surely(mask: Tensor) -> bool:
    """Whether `mask`, of one axis, can be seen for free to hold everywhere.

    This and its relatives below only ever skip work that would change nothing. So a GPU, where the
    answer is always no, gets the same result.
    """
    if is_dynamo_compiling():
        return False
    if hasattr(mask, "holds_everywhere"):  # from `read_once`
        return mask.holds_everywhere
    return can_peek(mask) and (all(mask.tolist()) if mask.numel() < _FEW else bool(mask.all()))


def read_once(mask: Tensor) -> Tensor:
    """`mask`, with the answer of `surely` noted on it. Nothing may write into it afterwards."""
    if can_peek(mask):
        mask.holds_everywhere = surely(mask)  # type: ignore[attr-defined]
    return mask


def surely_not(mask: Tensor) -> bool:
    """Whether `mask` can be seen for free to hold nowhere."""
    return can_peek(mask) and not (any(mask.tolist()) if mask.numel() < _FEW else mask.any())


def _seen(values: Tensor) -> list[float]:
    """Numbers with the same extremes as `values`, if that is free and none of them is NaN."""
    if not can_peek(values):
        return []
    few = values.numel() < _FEW
    seen = values.tolist() if few else torch.stack(values.detach().aminmax()).tolist()
    return [] if math.isnan(sum(seen)) else seen


def at_least(values: Tensor) -> float:
    """The least of `values` if that can be seen for free, or else −infinity."""
    return min(_seen(values) or (-math.inf,))


def at_most(values: Tensor) -> float:
    """The greatest of `values` if that can be seen for free, or else infinity."""
    return max(_seen(values) or (math.inf,))


def surely_within(values: Tensor, limit: float = math.inf) -> bool:
    """Whether all `values` can be seen for free to be smaller in size than `limit`."""
    if not can_peek(values):
        return False
    if values.numel() < _FEW:  # Their length bounds them all, and takes one pass.
        return math.hypot(*values.tolist()) < limit
    return values.detach().abs().max().item() < limit


def max_over_ranks(values: Tensor, groups: Sequence[Any]) -> Tensor:
    """The elementwise maximum over the ranks of `groups`. The host doesn't wait for it."""
    for group in groups:
        values = values.clone()
        torch.distributed.all_reduce(values, torch.distributed.ReduceOp.MAX, group)
    return values


def largest(values: Tensor, groups: Sequence[Any] = ()) -> float:
    """Wait for the largest of `values`, or 0 if there are none, over the ranks of `groups`."""
    if _compat.in_torch_func():
        with _compat.outside_transforms():
            return largest(_compat.unwrap_all(values), groups)
    if not groups and values.ndim == 1 and (top_seen := at_most(values)) < math.inf:
        return top_seen
    top = values.detach().max() if values.numel() else values.new_zeros(())
    return float(max_over_ranks(top, groups).item())


def any_of(
    masks: Sequence[Tensor | None], device: torch.device, groups: Sequence[Any] = ()
) -> list[bool]:
    """For each mask, whether it holds anywhere on any rank of `groups`, in at most one wait."""
    if _compat.in_torch_func():
        with _compat.outside_transforms():
            plain = [None if mask is None else _compat.unwrap_all(mask) for mask in masks]
            return any_of(plain, device, groups)
    if not groups and not [mask for mask in masks if mask is not None]:
        return [False] * len(masks)
    never = torch.zeros((), dtype=torch.bool, device=device)
    found = torch.stack([never if mask is None else mask.any() for mask in masks])
    found = max_over_ranks(found.float(), groups) if groups else found
    return [bool(answer) for answer in found.tolist()]


def when_true(flags: Tensor, action: Callable[[], None], wait: bool) -> None:
    """Call `action` if any of `flags` holds. Without `wait`, a GPU's answer is left to arrive, and
    a later call acts on it. Traced code has no answer, and does nothing, unless it is captured
    within `answers_in_graph`."""
    if torch.compiler.is_compiling():
        return
    if is_capturing(flags.device):
        for asked in _asked_in_graph[-1:]:
            asked.append((flags.any(), action))
        return
    if wait or can_read(flags):
        if any_of([flags], flags.device)[0]:
            action()
    elif flags.is_cuda and type(flags) is Tensor and not _compat.in_torch_func():
        answer, arrived = flags.any().to("cpu", non_blocking=True), torch.cuda.Event()
        arrived.record(torch.cuda.current_stream(flags.device))
        _pending.append((arrived, answer, action))
    act_on_answers()


class Answers:
    """What a CUDA graph has asked by `when_true`. Each replay fills in the `flags`."""

    flags: Tensor | None = None
    actions: Sequence[Callable[[], None]] = ()

    def ask(self) -> None:
        """After a replay, act on its answers once they have arrived."""
        if self.flags is not None:
            when_true(flags := self.flags.clone(), partial(self._act, flags), wait=False)

    def _act(self, flags: Tensor) -> None:
        for action in compress(self.actions, flags.tolist()):
            action()


@contextmanager
def answers_in_graph() -> Iterator[Answers]:
    """Collect the questions of a capture, inside it. Their actions must read no tensor."""
    asked: list[tuple[Tensor, Callable[[], None]]] = []
    _asked_in_graph.append(asked)
    try:
        yield (answers := Answers())
    finally:
        _asked_in_graph.pop()
    if asked:
        flags, answers.actions = zip(*asked)
        answers.flags = torch.stack(flags)


@atexit.register
def _wait_for_answers() -> None:
    """A program's last solve has no later call to give its warning."""
    for arrived, _, _ in list(_pending):
        arrived.synchronize()
    act_on_answers()


def act_on_answers() -> None:
    """Call the actions of `when_true` whose answers have since arrived."""
    for _ in range(len(_pending)):
        try:
            entry = _pending.popleft()
        except IndexError:  # another thread took it
            return
        if not entry[0].query():
            _pending.append(entry)
        elif entry[1]:
            entry[2]()
