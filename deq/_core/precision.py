"""How exactly a cell computes. Every allowance for its rounding comes from here."""

from __future__ import annotations

from typing import NamedTuple

import torch

EPS = {
    dtype: torch.finfo(dtype).eps
    for dtype in (torch.float64, torch.float32, torch.float16, torch.bfloat16)
}
TF32_EPS = 2.0**-10


class Precision(NamedTuple):
    """The figures are machine epsilons, and so relative to the size of the state."""

    dtype: torch.dtype
    """What the solver computes in: float32 or float64."""
    coarsest: float
    """Of the state's coarsest tensor."""
    finest: float
    """Of its finest."""
    lowered: float = 0.0
    """Of what autocast or TF32 lowers float32 to in the cell, or 0."""

    @property
    def rounding(self) -> float:
        """Of the coarsest type that the cell is known to compute in."""
        return self.coarsest if self.dtype == torch.float64 else max(self.coarsest, self.lowered)

    @property
    def repeatability(self) -> float:
        """How far two evaluations at one point may differ, if they take other kernels."""
        return max(self.rounding, 256 * EPS[self.dtype])

    @property
    def noise(self) -> float:
        """The largest residual that rounding might explain. Without saying so, a float32 cell may
        compute in TF32, and a float64 one may have float32 parts."""
        hidden = EPS[torch.float32] if self.dtype == torch.float64 else TF32_EPS
        return 8 * max(self.rounding, hidden)

    @property
    def floor(self) -> float:
        """The residual that a state in half precision is sure not to get far below, or else 0."""
        return self.finest if self.finest >= EPS[torch.float16] else 0.0
