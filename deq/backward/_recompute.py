"""An evaluation that keeps no activations, and is made again in the backward pass."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from deq._cell.call import SteadyCell
from deq._core.problems import CellProblem


class _Again:
    """`cell.hold` as a context that can be entered once for each backward pass."""

    def __init__(self, cell: SteadyCell) -> None:
        self._cell = cell

    def __enter__(self) -> None:
        self._hold = self._cell.hold(traceless=True)
        self._hold.__enter__()

    def __exit__(self, *failure: Any) -> None:
        self._hold.__exit__(*failure)


def recomputed_residual(problem: CellProblem, z: Tensor) -> Tensor:
    """The residual at `z`. Its backward pass raises if the cell has become another function."""
    if problem.cell.has_statistics:  # the two evaluations below must be alike
        with torch.no_grad():
            problem.evaluate(z, record=True)
    lengths: list[Tensor] = []

    def residual(z: Tensor) -> Tensor:
        point = problem.evaluate(z)
        if not lengths:
            lengths.append(point.norm)
            return point.r
        # Some kernels round differently from call to call.
        slack = 4 * torch.finfo(problem.cell.autocast or z.dtype).eps
        changed = (point.norm - lengths[0]).abs() > max(slack, 1e-4) * (point.scale + lengths[0])
        torch._assert_async(
            ~changed.any(),
            "with recompute=True, the cell must be the same function in the backward pass, but "
            "its weights, its mode or a variable that it closes over has changed",
        )
        return point.r

    return checkpoint(
        residual,
        z,
        use_reentrant=False,
        early_stop=False,
        preserve_rng_state=False,
        context_fn=lambda: (nullcontext(), _Again(problem.cell)),
    )
