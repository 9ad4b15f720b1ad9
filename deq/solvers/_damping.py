"""Steps that are taken back, and tried again at half the length."""

from __future__ import annotations

import torch
from torch import Tensor

from deq._core.host import surely
from deq._core.problem import Point, Problem

Length = Tensor | None
"""The share of its next step that each sample takes. `None` is all of it, and costs nothing."""


def full_length(problem: Problem, point: Point) -> Length:
    return torch.ones_like(point.norm) if problem._static else None


def moved(z: Tensor, direction: Tensor, share: Length, active: Tensor) -> Tensor:
    """`z + share · direction` for the `active` samples, and `z` for the others."""
    if not surely(active):
        share = active if share is None else share * active
    return z + direction if share is None else torch.addcmul(z, direction, share.unsqueeze(1))


def is_finite(trial: Point) -> Tensor:
    # A norm can't be negative, so one comparison does the work of isfinite's four kernels.
    return trial.norm < torch.inf


def back_off(point: Point, trial: Point, accepted: Tensor, length: Length) -> tuple[Point, Length]:
    """Go on from `trial` where it is `accepted`. Elsewhere stay at `point`, with half the step."""
    if surely(accepted):
        return trial, None
    halved = torch.full_like(point.norm, 0.5) if length is None else length * 0.5
    return trial.where(accepted, point), halved.masked_fill_(accepted, 1)
