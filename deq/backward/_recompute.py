"""An evaluation that keeps no activations, and is made again in the backward pass."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from deq._cell.call import Cell, EagerCell
from deq._cell.evaluator import Evaluator
from deq._compat import assert_on_device
from deq._core.problem import Point


def can_recompute(cell: Cell, kind: str) -> bool:
    """A minimum's residual is itself a backward pass, which would recompute at once. A compiler
    chooses for itself what to recompute, and `torch.func` has no checkpointing."""
    return kind != "minimize" and not (cell.execution.compiled or cell.execution.transformed)


def recomputed_residual(problem: Evaluator, z: Tensor) -> Tensor:
    """The residual at `z`. Its backward pass raises if the cell has become another function."""
    if problem.cell.traits.has_statistics:  # Both evaluations below must see the same ones.
        with torch.no_grad():
            problem.evaluate(z, record=True)
    lengths: list[Tensor] = []

    def residual(z: Tensor) -> Tensor:
        point = problem.evaluate(z)
        if not lengths:
            lengths.append(point.norm)
            problem.final = Point(z, point.r.detach(), point.norm, point.scale)
            return point.r
        # Some kernels round differently from call to call.
        slack = 4 * problem.precision.rounding
        changed = (point.norm - lengths[0]).abs() > max(slack, 1e-4) * (point.scale + lengths[0])
        assert_on_device(
            ~changed.any(),
            "with recompute=True, the cell must be the same function in the backward pass, but "
            "its weights, its mode or a variable that it closes over has changed",
        )
        return point.r

    cell = problem.cell
    assert isinstance(cell, EagerCell)

    def held(z: Tensor) -> Tensor:
        with cell.hold_again():
            return residual(z)

    return checkpoint(held, z, use_reentrant=False, early_stop=False, preserve_rng_state=False)
