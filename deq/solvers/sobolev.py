"""The Sobolev method of Scieur et al., The Curse of Unrolling (2022).

The coefficients are derived here from the method's definition, since the recurrence printed in
the paper's appendix D is inconsistent. With monic Gegenbauer polynomials `Qₙ`, the polynomial
`Qₙ + bₙ Qₙ₋₂` has the derivative `n Qₙ₋₁`. So it is Sobolev-orthogonal to all below degree
`n − 2`, and the Sobolev polynomials obey `Sₙ = Qₙ + bₙ (Qₙ₋₂ − Sₙ₋₂ / κₙ₋₂)`, where `κₙ` is the
ratio of their squared norms. The best residual polynomial is the mean of the `Sₙ / Sₙ(0)`, with
weights `Sₙ(0)² / ‖Sₙ‖²`. Only ratios are carried, so nothing overflows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

from torch import Tensor

from deq._core.checks import check_number
from deq._core.problem import Point, Problem
from deq._core.rows import select
from deq.solvers.base import Solver
from deq.solvers.momentum import check_bounds, gegenbauer_ratio, gegenbauer_steps, polyak


class _Coefficients(NamedTuple):
    step_size: float
    momentum: float
    older_y: float
    older_s: float
    value: float
    """`Sₙ / Qₙ` at eigenvalue zero."""
    weight: float


def _exact(bounds: tuple[float, float], alpha: float, eta: float) -> Iterator[_Coefficients]:
    radius = (bounds[1] - bounds[0]) / 2
    kappas, values, total, last_step = [1.0, 1.0], [1.0, 1.0], 1.0, 0.0
    for n, (step, momentum) in enumerate(gegenbauer_steps(bounds, alpha), start=1):
        g = gegenbauer_ratio(n, alpha)
        kappa, b = 1 + eta * n**2 / (g * radius**2), 0.0
        if n > 2:
            b = -n * (n - 1) / (4 * (n + alpha - 1) * (n + alpha - 2))
            kappa += b**2 / (g * gegenbauer_ratio(n - 1, alpha)) * (1 - 1 / kappas[0])
        older_y = b * radius**2 * step * last_step
        older_s = -older_y / kappas[0]
        value = 1 + older_y + older_s * values[0]
        total = total * g * (radius * step) ** 2 + value**2 / kappa
        yield _Coefficients(step, momentum, older_y, older_s, value, value / (kappa * total))
        kappas, values, last_step = [kappas[1], kappa], [values[1], value], step


@dataclass(frozen=True, kw_only=True)
class Sobolev(Solver):
    """An accelerated method to use with `Unrolled`: its Jacobian has no burn-in.

    Its residual polynomial minimises `E[P²] + η E[P′²]` under the Gegenbauer density on `bounds`.
    The iterate is an average of a momentum method's, so a step takes two gradients: one to move,
    and one to measure the average.

    Args:
        bounds: `(ℓ, L)`, the Hessian's lowest and highest eigenvalue.
        alpha: The density is `(1 − x²)^(α − 1/2)`.
        eta: The weight of the derivative. Default: `L / ℓ`, as in the paper.
        asymptotic: Use the limit for many steps, an average of heavy-ball iterates, which
            depends on neither `alpha` nor `eta`.

    Examples:
        >>> import deq, torch
        >>> solver = deq.Sobolev(bounds=(1, 4))
        >>> deq.minimize(lambda z: (z - 3) ** 2, torch.zeros(()), solver=solver).value
        tensor(3.0000)
    """

    max_steps: int = 200
    bounds: Any = None
    alpha: float = 1.0
    eta: float | None = None
    asymptotic: bool = False

    solves = frozenset({"minimize"})

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "bounds", check_bounds(self.bounds))
        check_number("alpha", self.alpha, zero=True)
        if self.eta is not None:
            check_number("eta", self.eta, zero=True)

    def init(self, problem: Problem, point: Point) -> Any:
        low, high = self.bounds
        coefficients: Iterator[_Coefficients]
        if self.asymptotic or low == high:
            step, m = polyak(self.bounds)
            coefficients = repeat(_Coefficients(step, m, -m, 0.0, 1 - m, 1.0))
        else:
            eta = high / low if self.eta is None else self.eta
            coefficients = _exact(self.bounds, self.alpha, eta)
        return coefficients, point, point.z, (point.z, point.z)

    def step(self, problem: Problem, point: Point, state: Any, active: Tensor) -> tuple[Point, Any]:
        coefficients, inner, older_y, (older_s, last_s) = state
        c = next(coefficients)
        y = inner.z + c.step_size * inner.r + c.momentum * (inner.z - older_y)
        s = y + c.older_y * older_y + c.older_s * older_s
        z = point.z + c.weight * (s - c.value * point.z)
        state = coefficients, problem.evaluate(select(active, y, inner.z)), inner.z, (last_s, s)
        return problem.evaluate(select(active, z, point.z)), state
