"""How exactly a cell computes."""

from __future__ import annotations

import torch

EPS = {
    dtype: torch.finfo(dtype).eps
    for dtype in (torch.float64, torch.float32, torch.float16, torch.bfloat16)
}
TF32_EPS = 2.0**-10


class Precision:
    """All its figures are relative to the size of the state.

    Args:
        dtype: What the solver computes in: float32 or float64.
        coarsest: The machine epsilon of the coarsest type that the cell is known to compute in.
        finest: That of the state's finest tensor.

    Attributes:
        rounding: `coarsest`.
        repeatability: How far two evaluations at one point may differ, if they take other kernels.
        noise: The largest residual that rounding might explain.
        floor: The residual that a state in half precision is sure not to get far below, or else 0.
    """

    def __init__(self, dtype: torch.dtype, coarsest: float, finest: float) -> None:
        self.dtype, self.rounding, self._finest = dtype, coarsest, finest
        self.repeatability = max(coarsest, 256 * EPS[dtype])
        # Without saying so, a float32 cell may compute in TF32, and a float64 one in float32.
        self.noise = 8 * max(coarsest, EPS[torch.float32] if dtype == torch.float64 else TF32_EPS)
        self.floor = finest if finest >= EPS[torch.float16] else 0.0

    def lowered_to(self, eps: float) -> Precision:
        """For a cell that rounds float32 to this machine epsilon, as autocast and TF32 do."""
        if self.dtype == torch.float64:
            return self
        return Precision(self.dtype, max(self.rounding, eps), self._finest)
