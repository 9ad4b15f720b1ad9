"""The one way to get a cell that is ready to be called."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch

from deq import _compat
from deq._cell.call import Cell, EagerCell
from deq._cell.modes import full_precision, leave_inference_mode, own_graph
from deq._cell.traced import CapturedCell, TracedCell
from deq._core.execution import Execution
from deq._core.state import device_of
from deq._core.trees import map_arguments, tree_map


@contextmanager
def open_cell(
    f: Callable[..., Any],
    z: Any,
    args: Sequence[Any] = (),
    name: str = "f",
    keywords: dict[str, Any] | None = None,
    first: dict[str, Any] | None = None,
    *,
    isolated: bool = False,
    solving: bool = True,
) -> Iterator[tuple[Cell, Any]]:
    """Yield `f` as a held `Cell`, and the state `z`. `isolated` is as in `Cell.hold`.

    While `solving`, autocast applies to the cell alone. The cell may be differentiated, so
    inference mode is left, and so is activation checkpointing, where each product would redo the
    solve.
    """
    execution, args = Execution.now(device_of(z)), tuple(args)
    lowers = solving and execution.autocast is not None
    if execution.compiled:
        fast_attention = _compat.swap_fast_attention(False)  # see modes.ordinary_attention
        try:
            with full_precision(execution.device) if lowers else nullcontext():
                yield TracedCell(f, args, execution, name, keywords, first), z
        finally:
            _compat.swap_fast_attention(fast_attention)
        return
    with ExitStack() as undo:
        cell = (CapturedCell if execution.captured else EagerCell)(
            f, args, execution, name, keywords, first
        )
        if solving and torch.is_inference_mode_enabled():
            cell.copies = copies = leave_inference_mode(undo)
            z, cell.args = tree_map(copies.ordinary, z), map_arguments(copies.ordinary, args)
        if solving and _compat.is_checkpointing():
            undo.enter_context(own_graph())
        cell.hold_until(undo, isolated)
        if lowers:
            undo.enter_context(full_precision(execution.device))
        yield cell, z
