"""`root_find` beside SciPy's `hybr`: on the standard test equations, and on a large batch."""

from __future__ import annotations

import argparse
import statistics
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import interleave, machine, ratio, table, timed
from equations import problems
from scipy.optimize import root
from torch import Tensor

import deq

System = Callable[[Tensor], Tensor]
SOLVED = {torch.float64: 1e-6, torch.float32: 1e-3}
"""The largest `‖g‖` of a solution, evaluated in float64. Claiming any other is a false success."""


def by_scipy(g: System, z0: Tensor) -> tuple[Tensor, bool]:
    found = root(lambda z: g(torch.from_numpy(z.copy())).numpy(), z0.numpy(), method="hybr")
    return torch.from_numpy(found.x), found.success


def by_us(solver: deq.Solver | None, g: System, z0: Tensor) -> tuple[Tensor, bool]:
    found = deq.root_find(g, z0, solver=solver, batched=False)
    return found.value, bool(found.converged)


def standard_equations(verbose: bool) -> str:
    solvers = {"the default": None, "Newton()": deq.Newton(), "Broyden()": deq.Broyden()}
    solvers["Newton(dense_up_to=0)"] = deq.Newton(dense_up_to=0)
    methods = [("SciPy's hybr", by_scipy, torch.float64)] + [
        (name, partial(by_us, solver), dtype)
        for dtype in SOLVED
        for name, solver in solvers.items()
    ]
    rows = []
    for name, solve, dtype in methods:
        solved = false = missed = total = 0
        for problem, g, z0 in problems():
            z, claimed = solve(g, z0.to(dtype))
            residual = float(g(z.double()).norm())
            is_root = residual <= SOLVED[dtype]
            solved, total = solved + is_root, total + 1
            false, missed = false + (claimed and not is_root), missed + (is_root and not claimed)
            if verbose and not (is_root and claimed):
                print(f"{name}, {dtype}, {problem}: ‖g‖ = {residual:.1e}, claimed: {claimed}")
        rows.append([name, str(dtype)[6:], f"{solved} of {total}", false, missed])
    return table(["solver", "dtype", "solved", "false successes", "solved, but not claimed"], rows)


def small_system(z, p, xp):
    """Three unknowns along the last axis, in torch or NumPy."""
    return z**3 + 3 * z + xp.sin(xp.roll(z, 1, -1)) - p


def large_batch(count: int, rounds: int) -> str:
    p = (5 * torch.randn(count, 3, dtype=torch.float64)).requires_grad_()
    plain = p.detach().numpy()

    def loop() -> np.ndarray:
        return np.stack([root(small_system, np.zeros(3), (row, np), tol=1e-10).x for row in plain])

    def batch() -> Tensor:
        return deq.root_find(partial(small_system, xp=torch), torch.zeros_like(p), (p,)).value

    times = interleave({"loop": partial(timed, loop), "batch": partial(timed, batch)}, rounds)
    z, expected = batch(), torch.from_numpy(loop())
    (gradient,) = torch.autograd.grad(z.sum(), p)
    # The implicit function theorem at SciPy's roots, with the Jacobian written out.
    shift = torch.eye(3, dtype=z.dtype).roll(1, 0)
    jacobian = torch.diag_embed(3 * expected**2 + 3) + shift * expected.cos()[:, None]
    wanted = torch.linalg.solve(jacobian.mT, torch.ones_like(z))
    return (
        f"{count} systems: {statistics.median(times['batch']):.3f} s, "
        f"{ratio(times['loop'], times['batch'])} as fast as a loop over SciPy. The largest "
        f"difference is {(z - expected).abs().max():.0e} in a root, "
        f"and {(gradient - wanted).abs().max():.0e} in a gradient."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="list each failure")
    parser.add_argument("--only", choices=["equations", "batch"])
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", RuntimeWarning)  # Failures are counted instead.
    print(machine())
    if args.only != "batch":
        print(standard_equations(args.verbose))
    if args.only != "equations":
        print(large_batch(args.count, args.rounds))


if __name__ == "__main__":
    main()
