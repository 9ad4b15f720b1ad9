"""The square systems of Moré, Garbow and Hillstrom (1981), written from their formulas.

"Testing unconstrained optimization software", ACM Transactions on Mathematical Software 7(1).
Each function takes one vector. The sizes are those that are usual for these tests.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad


def _numbers(x: Tensor) -> Tensor:
    return torch.arange(1, len(x) + 1).to(x)


def _neighbours(x: Tensor) -> tuple[Tensor, Tensor]:
    return pad(x, (1, 0))[:-1], pad(x, (0, 1))[1:]


def rosenbrock(x: Tensor) -> Tensor:
    a, b = x[0::2], x[1::2]
    return torch.cat([10 * (b - a * a), 1 - a])


def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return torch.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x
    return torch.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Tensor) -> Tensor:
    return torch.stack([1e4 * x.prod() - 1, (-x).exp().sum() - 1.0001])


def wood(x: Tensor) -> Tensor:
    """The gradient of Wood's function, with its first and third equations halved."""
    a, b, c, d = x
    first, second = b - a * a, d - c * c
    return torch.stack(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x: Tensor) -> Tensor:
    a, b, c = x
    turn = torch.atan(b / a) / (2 * math.pi) + 0.5 * (a < 0)
    return torch.stack([10 * (c - 10 * turn), 10 * (torch.hypot(a, b) - 1), c])


def watson(x: Tensor) -> Tensor:
    """Half the gradient of Watson's sum of squares."""
    t, k = torch.arange(1, 30).to(x)[:, None] / 29, _numbers(x) - 1
    values, slopes = t**k, k * t ** (k - 1)
    fit = values @ x
    gradient = (slopes @ x - fit**2 - 1) @ (slopes - 2 * fit[:, None] * values)
    last = x[1] - x[0] ** 2 - 1
    return gradient + pad(torch.stack([x[0] * (1 - 2 * last), last]), (0, len(x) - 2))


def chebyquad(x: Tensor) -> Tensor:
    before, now, means = torch.ones_like(x), 2 * x - 1, []
    for i in range(1, len(x) + 1):
        means.append(now.mean() + (0 if i % 2 else 1 / (i * i - 1)))
        before, now = now, 2 * (2 * x - 1) * now - before
    return torch.stack(means)


def brown_almost_linear(x: Tensor) -> Tensor:
    return torch.cat([x[:-1] + x.sum() - (len(x) + 1), x.prod()[None] - 1])


def discrete_boundary_value(x: Tensor) -> Tensor:
    h, (before, after) = 1 / (len(x) + 1), _neighbours(x)
    return 2 * x - before - after + h * h * (x + _numbers(x) * h + 1) ** 3 / 2


def discrete_integral_equation(x: Tensor) -> Tensor:
    t = _numbers(x) / (len(x) + 1)
    kernel = t.minimum(t[:, None]) * (1 - t.maximum(t[:, None]))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (len(x) + 1))


def trigonometric(x: Tensor) -> Tensor:
    return len(x) - x.cos().sum() + _numbers(x) * (1 - x.cos()) - x.sin()


def variably_dimensioned(x: Tensor) -> Tensor:
    total = _numbers(x) @ (x - 1)
    return x - 1 + _numbers(x) * total * (1 + 2 * total**2)


def broyden_tridiagonal(x: Tensor) -> Tensor:
    before, after = _neighbours(x)
    return (3 - 2 * x) * x - before - 2 * after + 1


def broyden_banded(x: Tensor) -> Tensor:
    offset = _numbers(x) - _numbers(x)[:, None]
    band = (offset >= -5) & (offset <= 1) & (offset != 0)
    return x * (2 + 5 * x * x) + 1 - band.to(x) @ (x * (1 + x))


def _grid(n: int) -> list[float]:
    return [j / (n + 1) for j in range(1, n + 1)]


STARTS: list[tuple[Callable[[Tensor], Tensor], list[float]]] = [
    (rosenbrock, [-1.2, 1]),
    (rosenbrock, [-1.2, 1] * 5),
    (freudenstein_roth, [0.5, -2]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((watson, [0] * n) for n in (6, 9)),
    *((chebyquad, _grid(n)) for n in (5, 6, 7, 8, 9)),  # With 8 unknowns it has no root.
    *((brown_almost_linear, [0.5] * n) for n in (10, 30, 40)),
    (discrete_boundary_value, [t * (t - 1) for t in _grid(10)]),
    *((discrete_integral_equation, [t * (t - 1) for t in _grid(n)]) for n in (1, 10)),
    (trigonometric, [0.1] * 10),
    (variably_dimensioned, [1 - j / 10 for j in range(1, 11)]),
    (broyden_tridiagonal, [-1] * 10),
    (broyden_banded, [-1] * 10),
]


def problems() -> Iterator[tuple[str, Callable[[Tensor], Tensor], Tensor]]:
    """Each system from its start times 1, 10 and 100. A start of zero becomes all 10s or 100s."""
    for g, start in STARTS:
        z0 = torch.tensor(start, dtype=torch.float64)
        for factor in (1, 10, 100):
            far = z0 * factor if z0.any() or factor == 1 else z0 + factor
            yield f"{g.__name__}({len(z0)}) × {factor}", g, far
