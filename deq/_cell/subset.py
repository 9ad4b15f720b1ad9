"""Evaluating a cell on only the samples that are still running."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from deq._cell.call import EagerCell
from deq._cell.problem import CellProblem
from deq._core.problem import Point
from deq._core.state import tree_map

_SIZES = 8
"""The most batch sizes to use, since cuDNN tunes its kernels anew for each."""


def can_drop_rows(problem: CellProblem) -> bool:
    """Whether the cell is known to have nothing that a smaller batch would change."""
    cell = problem.cell
    if not isinstance(cell, EagerCell) or problem.builds_graph or not problem.layout.batched:
        return False
    return not (cell.groups or cell.has_statistics or cell.modules.compiled)


def running_rows(problem: CellProblem, active: Tensor) -> Tensor | None:
    """The indices of the `active` rows and a few others, or `None` if all rows are needed."""
    cell, batch = problem.cell, problem.layout.batch
    if not isinstance(cell, EagerCell) or cell.random is not None:
        return None  # a dropout mask depends on the size of the batch
    # At least one stopped row stays in. If its residual then rises, the rows are tied.
    unit = math.ceil(batch / _SIZES)
    size = unit * (int(active.sum()) // unit + 1)
    return None if size >= batch else active.byte().argsort(descending=True, stable=True)[:size]


def evaluate_rows(problem: CellProblem, rows: Tensor, last: Point, z: Tensor) -> Point:
    """Evaluate those `rows` of `z`. The others keep their part of the `last` point."""
    cell, layout = problem.cell, problem.layout

    def pick(leaf: Any) -> Any:
        per_sample = isinstance(leaf, Tensor) and leaf.shape[:1] == (layout.batch,)
        return leaf[rows] if per_sample else leaf

    inputs = cell.args, cell.keywords
    cell.args, cell.keywords = tree_map(pick, inputs)
    problem.layout = layout.resized(len(rows))
    try:
        part = problem.point_at(z[rows])
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(
            "the cell failed on a part of the batch. With drop_converged=True, it must get all "
            "per-sample data as tensor inputs whose axis 0 is the batch, and no other input may "
            f"have that size there. The error was: {error}"
        ) from error
    finally:
        (cell.args, cell.keywords), problem.layout = inputs, layout
    pairs = (last.r, part.r), (last.norm, part.norm), (last.scale, part.scale)
    return Point(z, *(whole.index_copy(0, rows, new) for whole, new in pairs))
