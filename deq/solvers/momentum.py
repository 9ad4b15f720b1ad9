"""Gradient methods whose coefficients follow from bounds on the Hessian's spectrum."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, repeat
from typing import Any

from torch import Tensor

from deq._core.checks import check_number
from deq._core.problem import Point, Problem
from deq._core.rows import select
from deq.solvers.base import Solver


def check_bounds(bounds: Any) -> tuple[float, float]:
    """Return `bounds` as a pair of floats with `0 < lowest ≤ highest`, or raise."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be the (lowest, highest) eigenvalue of the Hessian, as "
            f"deq.spectrum_bounds estimates them; got {bounds!r}"
        )
    for bound in bounds:
        check_number("each of bounds", bound)
    if bounds[0] > bounds[1]:
        raise ValueError(f"bounds must be (lowest, highest), got {bounds!r}")
    return float(bounds[0]), float(bounds[1])


def polyak(bounds: tuple[float, float]) -> tuple[float, float]:
    """The heavy ball's best step size and momentum."""
    low, high = map(math.sqrt, bounds)
    return (2 / (low + high)) ** 2, ((high - low) / (high + low)) ** 2


def gegenbauer_ratio(n: int, alpha: float) -> float:
    """`g` in the monic recurrence `Qₙ₊₁ = x Qₙ − g Qₙ₋₁`; it is also `‖Qₙ‖² / ‖Qₙ₋₁‖²`."""
    if n <= 1:
        return n / (2 * (1 + alpha))
    return n * (n + 2 * alpha - 1) / (4 * (n + alpha) * (n + alpha - 1))


def gegenbauer_steps(bounds: tuple[float, float], alpha: float) -> Iterator[tuple[float, float]]:
    """Step sizes and momenta whose residual polynomials are Gegenbauer's, shifted to `bounds`."""
    centre, radius = (bounds[1] + bounds[0]) / 2, (bounds[1] - bounds[0]) / 2
    step = 0.0
    for n in count():
        carried = gegenbauer_ratio(n, alpha) * radius**2 * step
        step = 1 / (centre - carried)
        yield step, carried * step


@dataclass(frozen=True, kw_only=True)
class _Momentum(Solver, abstract=True):
    """`z₊ = z − h ∇objective(z) + m (z − z₋)`, for a sequence of `h` and `m`."""

    max_steps: int = 200
    bounds: Any = None

    solves = frozenset({"minimize", "linear"})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds is not None or self._needs_bounds():
            object.__setattr__(self, "bounds", check_bounds(self.bounds))

    def _needs_bounds(self) -> bool:
        return True

    def _coefficients(self) -> Iterator[tuple[float, float]]:
        raise NotImplementedError

    def init(self, problem: Problem, point: Point) -> Any:
        return self._coefficients(), point.z

    def step(self, problem: Problem, point: Point, state: Any, active: Tensor) -> tuple[Point, Any]:
        coefficients, previous = state
        step_size, momentum = next(coefficients)
        z = point.z.add(point.r, alpha=step_size)
        if momentum:
            z = z.add(point.z - previous, alpha=momentum)
        return problem.evaluate(select(active, z, point.z)), (coefficients, point.z)


@dataclass(frozen=True, kw_only=True)
class GradientDescent(_Momentum):
    """`z ← z − step_size · ∇objective(z)`.

    Args:
        step_size: Default: `2 / (ℓ + L)`, the fastest. `1 / L` is slower, but gives `Unrolled`
            a Jacobian whose error doesn't grow at first.
        bounds: `(ℓ, L)`, the Hessian's lowest and highest eigenvalue; needed without `step_size`.

    Examples:
        >>> import deq, torch
        >>> solver = deq.GradientDescent(step_size=0.5)
        >>> deq.minimize(lambda z: (z - 3) ** 2, torch.zeros(()), solver=solver).value
        tensor(3.)
    """

    step_size: float | None = None

    def _needs_bounds(self) -> bool:
        if self.step_size is not None:
            check_number("step_size", self.step_size)
        elif self.bounds is None:
            raise TypeError(f"{type(self).__name__} needs a step_size, or bounds on the spectrum")
        return False

    def _coefficients(self) -> Iterator[tuple[float, float]]:
        return repeat((self.step_size or 2 / sum(self.bounds), 0.0))


@dataclass(frozen=True, kw_only=True)
class HeavyBall(_Momentum):
    """Polyak's method: gradient descent plus `momentum` times the last step.

    Args:
        bounds: `(ℓ, L)`, the Hessian's lowest and highest eigenvalue.
        step_size: Default: `4 / (√L + √ℓ)²`.
        momentum: Default: `((√L − √ℓ) / (√L + √ℓ))²`.

    Examples:
        >>> import deq, torch
        >>> solver = deq.HeavyBall(bounds=(1, 4))
        >>> deq.minimize(lambda z: (z - 3) ** 2, torch.zeros(()), solver=solver).value
        tensor(3.0000)
    """

    step_size: float | None = None
    momentum: float | None = None

    def _needs_bounds(self) -> bool:
        if self.step_size is not None:
            check_number("step_size", self.step_size)
        if self.momentum is not None:
            check_number("momentum", self.momentum, zero=True)
        return self.step_size is None or self.momentum is None

    def _coefficients(self) -> Iterator[tuple[float, float]]:
        step_size, momentum = polyak(self.bounds or (1, 1))
        momentum = momentum if self.momentum is None else self.momentum
        return repeat((self.step_size or step_size, momentum))


@dataclass(frozen=True, kw_only=True)
class Chebyshev(_Momentum):
    """The method with the best worst case on quadratics whose spectrum lies within `bounds`.

    Args:
        bounds: `(ℓ, L)`, the Hessian's lowest and highest eigenvalue.

    Examples:
        >>> import deq, torch
        >>> solver = deq.Chebyshev(bounds=(1, 4))
        >>> deq.minimize(lambda z: (z - 3) ** 2, torch.zeros(()), solver=solver).value
        tensor(3.0000)
    """

    def _coefficients(self) -> Iterator[tuple[float, float]]:
        return gegenbauer_steps(self.bounds, 0.0)
