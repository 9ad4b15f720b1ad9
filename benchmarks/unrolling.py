"""How often a wrong unrolled gradient gets its warning, and how often a right one does.

Each case is a batch of `z = tanh(Wz + x)` with a random `W`. The error is that of the gradient
with respect to `x`, against a dense solve, as a share of the exact gradient's norm.
"""

from __future__ import annotations

import argparse
import math
import random
import warnings
from itertools import pairwise

import torch
from common import table

import deq

SOLVERS = (deq.Broyden, deq.Anderson)
BOUNDS = (0, 0.1, 1, 10, math.inf)


def case(solver: type[deq.Solver], seed: int, batch: int) -> tuple[float, bool] | None:
    """The error and whether it was warned of, or `None` unless every sample converged."""
    torch.manual_seed(seed)
    choose = random.Random(seed).choice
    width, gain = choose([2, 4, 8, 16]), choose([0.6, 0.9, 0.97, 0.995])
    left, right = torch.linalg.qr(torch.randn(2, width, width))[0]
    weight = gain * (left * torch.linspace(1, 0.9, width)) @ choose([left.T, right])
    x = (choose([0.05, 0.5]) * torch.randn(batch, width)).requires_grad_()
    v = torch.randn_like(x)
    layer = deq.DEQ(
        lambda z, x: torch.tanh(z @ weight.T + x),
        solver(tol=choose([1e-3, 1e-4, 1e-6]), max_steps=60),
        deq.Unrolled(),
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = layer.solve(x)
        if not solution.converged.all():
            return None
        (gradient,) = torch.autograd.grad(solution.value, x, v)
    slope = 1 - solution.value.detach() ** 2
    matrix = torch.eye(width) - slope[:, :, None] * weight
    exact = slope * torch.linalg.solve(matrix.mT, v)
    error = float((gradient - exact).norm() / exact.norm())
    return error, any("so sensitive" in str(warning.message) for warning in caught)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=3000, help="for each solver")
    parser.add_argument("--batch", type=int, default=32)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    columns = [
        list(filter(None, (case(solver, seed, args.batch) for seed in range(args.cases))))
        for solver in SOLVERS
    ]
    rows = []
    for low, high in pairwise(BOUNDS):
        told = ([told for error, told in column if low <= error < high] for column in columns)
        name = f"{low:g} to {high:g}" if high < math.inf else f"over {low:g}"
        rows.append([name, *(f"{sum(each):,} of {len(each):,}" for each in told)])
    print(table(["error", *(f"warned, {solver.__name__}" for solver in SOLVERS)], rows))


if __name__ == "__main__":
    main()
