"""Evaluating a cell on only the samples that are still running."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deq._cell.call import Cell, EagerCell
from deq._cell.equations import Equation
from deq._cell.errors import StateWritten
from deq._core.problem import Point
from deq._core.trees import map_tensors

_SIZES = 8
"""The most batch sizes to use, since cuDNN tunes its kernels anew for each."""


class Subset(NamedTuple):
    """Some `rows` to evaluate. The others keep their part of the `last` point."""

    rows: Tensor
    last: Point

    @classmethod
    def of(cls, cell: Cell, last: Point | None, active: Tensor | None) -> Subset | None:
        """The `active` rows and a few others, or `None` if all rows are needed."""
        if last is None or active is None or not can_take_subset(cell):
            return None
        # At least one stopped row stays in. If its residual then rises, the rows are tied.
        unit = math.ceil(len(active) / _SIZES)
        size = unit * (int(active.sum()) // unit + 1)
        if size >= len(active):
            return None
        return cls(active.byte().argsort(descending=True, stable=True)[:size], last)

    def evaluate(self, cell: Cell, equation: Equation, z: Tensor) -> Point:
        rows, last = self

        def pick(tensor: Tensor) -> Tensor:
            return tensor[rows] if tensor.shape[:1] == z.shape[:1] else tensor

        smaller = type(equation)(equation.layout.subset(rows))
        try:
            with cell.given(*map_tensors(pick, (cell.args, cell.keywords))):
                part = smaller.point_at(cell, z[rows])
        except (torch.OutOfMemoryError, StateWritten):
            raise
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                "the cell failed on a part of the batch. With drop_converged=True, it must get all "
                "per-sample data as tensor inputs whose axis 0 is the batch, and no other input "
                f"may have that size there. The error was: {error}"
            ) from error
        pairs = (last.r, part.r), (last.norm, part.norm), (last.scale, part.scale)
        return Point(z, *(whole.index_copy(0, rows, new) for whole, new in pairs))


def can_take_subset(cell: Cell) -> bool:
    """Whether the cell is known to have nothing that a smaller batch would change, as it would
    a dropout mask."""
    if not isinstance(cell, EagerCell) or cell.random.end is not None:
        return False
    return not (cell.traits.groups or cell.traits.has_statistics or cell.traits.compiled)
