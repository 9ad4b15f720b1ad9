"""A strong Wolfe line search that advances by one trial at a time.

Each sample keeps its own bracket, so a batch searches together without waiting for the device.
"""

from __future__ import annotations

import torch
from torch import Tensor

from deq._core.rows import divide
from deq.solvers._loop import objective_slack

_DECREASE, _CURVATURE, _MOST_TRIALS = 1e-4, 0.9, 25


def coarse(length: Tensor) -> Tensor:
    """Round to within 1%. Lengths are then piecewise constant, so `Unrolled` may ignore them."""
    return (length.detach().log2().mul(64).round() / 64).exp2()


class WolfeSearch:
    """The search along one direction for each sample. `length` is the step to try next."""

    def __init__(self, length: Tensor, slope: Tensor) -> None:
        self.length = length
        self._slope = self._low_slope = self._high_slope = slope.detach()
        self._low = self._trials = torch.zeros_like(length)
        self._high = torch.full_like(length, torch.inf)

    def judge(self, start: Tensor, value: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Take in a trial's objective and slope. Return who accepts it, and who has failed."""
        slope, length = slope.detach(), self.length
        finite = value.isfinite() & slope.isfinite()
        # Near the minimum the objective changes by less than its rounding, and slopes decide.
        bound = start + _DECREASE * length * self._slope + 64 * objective_slack(start)
        decreased = finite & (value <= bound)
        self._trials = self._trials + 1
        exhausted = self._trials >= _MOST_TRIALS
        flat = slope.abs() <= -_CURVATURE * self._slope
        accepted = decreased & (flat | (exhausted & (value < start)))

        short = decreased & (slope < 0)
        self._low = torch.where(short, length, self._low)
        self._low_slope = torch.where(short, slope, self._low_slope)
        self._high = torch.where(short, self._high, length)
        self._high_slope = torch.where(short, self._high_slope, slope)
        self.length = torch.where(self._high.isfinite(), self._zoom(finite), self._reach(slope))
        return accepted, exhausted & ~accepted

    def _zoom(self, finite: Tensor) -> Tensor:
        """Where a line through the slopes at the bracket's ends crosses zero."""
        rising = self._high_slope > 0
        share = divide(-self._low_slope, self._high_slope - self._low_slope, rising)
        share = torch.where(finite, torch.where(rising, share, 0.5), 0.1)
        share = torch.where(self._low > 0, share.clamp(0.1, 0.9), share.clamp(1e-3, 0.9))
        return self._low + coarse(share) * (self._high - self._low)

    def _reach(self, slope: Tensor) -> Tensor:
        convex = slope > self._slope
        factor = torch.where(convex, divide(self._slope, self._slope - slope, convex), 10)
        return self.length * coarse(factor.clamp(2, 100))

    def replace(self, mask: Tensor, other: WolfeSearch) -> None:
        """Switch to the search `other` for the samples in `mask`."""
        for name, fresh in vars(other).items():
            setattr(self, name, torch.where(mask, fresh, getattr(self, name)))
