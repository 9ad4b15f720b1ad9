"""The state of autograd: its backward pass, its saved-tensor hooks and its batched gradients."""

from __future__ import annotations

import inspect
import itertools
import threading
from collections.abc import Callable
from typing import Any

from torch import Tensor

from deq._compat.lookup import find, needed
from deq._compat.transforms import in_torch_func

_graph_task = find("torch._C._current_graph_task_id")
# Without the answer, a solve's memory is freed with its loss rather than by the backward pass.
_keeps_graph = find("torch._C._autograd._get_current_graph_task_keep_graph", lambda: True)
_top_hooks = find("torch._C._autograd._top_saved_tensors_default_hooks")
_is_stack = find("torch._C._functorch.is_legacy_batchedtensor", lambda _: False)
_remove_batch_dim = needed("torch._remove_batch_dim", "is_grads_batched")
_add_batch_dim = needed("torch._add_batch_dim", "is_grads_batched")


def in_backward_pass() -> bool:
    if _graph_task is None:  # Python knows a GPU's backward thread as one that it didn't start.
        return threading.current_thread().name.startswith("Dummy")
    return _graph_task() != -1


def retains_graph() -> bool:
    """Whether the running backward pass was called with `retain_graph`."""
    return _keeps_graph()


def _pack_hook() -> Any:
    hooks = _top_hooks and _top_hooks(False)
    return hooks and hooks[0]


def may_have_saved_tensor_hooks() -> bool:
    return _top_hooks is None or _pack_hook() is not None


def is_checkpointing() -> bool:
    """Whether this code runs under a non-reentrant `checkpoint`, or in its recomputation."""
    return getattr(_pack_hook(), "__module__", "") == "torch.utils.checkpoint"


def checkpoint_frame() -> Any:
    """The record of the non-reentrant `checkpoint` call that is running, or `None`. Its
    `recompute_fn` is what the backward pass calls to get the activations back."""
    if not (_top_hooks and _top_hooks(False) and is_checkpointing()):
        return None
    held = (cell.cell_contents for cell in inspect.unwrap(_pack_hook()).__closure__ or ())
    return next((item for item in held if hasattr(item, "recompute_fn")), None)


def is_batched_gradient(v: Tensor) -> bool:
    """Whether `v` comes from `is_grads_batched=True`, and so hides a stack of gradients."""
    return _is_stack(v)


def plain_gradient(v: Tensor | None) -> Tensor | None:
    """A gradient without its graph, or `None` if it may stand for a whole stack of them."""
    return None if v is None or in_torch_func() or _is_stack(v) else v.detach()


def map_batched_gradient(function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """Apply `function` to the stack that such a `v` hides."""
    # A GPU's backward thread doesn't know the level of the caller's vmap, so it is read from `v`.
    # Asked for a level that `v` lacks, torch gives a stack of the size that we name: zero.
    for level in itertools.count(1):
        stack = _remove_batch_dim(v, level, 0, 0)
        if len(stack) or not _is_stack(stack):
            break
    return _add_batch_dim(function(stack), 0, level)
