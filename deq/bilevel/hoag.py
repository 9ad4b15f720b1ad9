"""HOAG's outer step: gradient descent that adapts its step size to inexact losses."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.checks import check_number


@dataclass(frozen=True)
class HOAG:
    """Hyperparameter optimisation with approximate gradients, after Pedregosa (2016).

    Outer step `k` solves the linear system to the relative tolerance `ε = tolerance · decayᵏ`, and
    the inner problem to `ε` times its gradient at the very first start. The step size grows while
    the loss falls as a smooth function's should, give or take `ε`, and halves otherwise. A step
    that makes the loss much worse is taken back.

    Args:
        first_step: How far the first step moves the hyperparameter that moves most.
        growth: What a good step multiplies the step size by.
        tolerance: The first `ε`.
        decay: What each step multiplies `ε` by, down to what the dtype can resolve.
    """

    first_step: float = 1.0
    growth: float = 1.5
    tolerance: float = 1e-2
    decay: float = 0.8

    def __post_init__(self) -> None:
        for name in ("first_step", "growth", "tolerance", "decay"):
            check_number(name, getattr(self, name))
        if self.decay > 1:
            raise ValueError(f"decay must be at most 1, got {self.decay}")

    def tolerance_at(self, step: int, dtype: torch.dtype) -> float:
        """`ε` for an outer step."""
        return max(self.tolerance * self.decay**step, 30 * torch.finfo(dtype).eps)


class AdaptiveDescent:
    """The state of `HOAG`, with the `step` of a torch optimiser."""

    def __init__(self, settings: HOAG, parameters: Sequence[Tensor]) -> None:
        self.settings, self.parameters = settings, parameters
        self.tolerance = settings.tolerance
        self._size = 0.0
        self._loss = math.inf
        self._origin: list[Tensor] = []
        self._gradients: list[Tensor] = []

    def step(self, closure: Callable[[], Tensor]) -> None:
        loss = float(closure())
        with torch.no_grad():
            if self._origin:
                moved = sum(
                    float((p - o).square().sum()) for p, o in zip(self.parameters, self._origin)
                )
                expected = self._loss - moved / (2 * self._size) if moved else self._loss
                good = loss <= expected + self.tolerance * abs(self._loss)
                if moved:  # At a bound nothing moves, and the step size would grow without limit.
                    self._size *= self.settings.growth if good else 0.5
            if not self._origin or loss <= self._loss + 0.2 * abs(self._loss):
                self._loss, self._origin = loss, [p.clone() for p in self.parameters]
                self._gradients = [
                    torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters
                ]
            else:
                # The earlier loss may have been too low by its own error, so it is not kept as the
                # target for ever.
                self._loss += 0.1 * abs(self._loss)
            if not self._size:
                steepest = max(float(gradient.abs().max()) for gradient in self._gradients)
                self._size = self.settings.first_step / steepest if steepest else 0.0
            for parameter, origin, gradient in zip(self.parameters, self._origin, self._gradients):
                parameter.copy_(origin - self._size * gradient)
