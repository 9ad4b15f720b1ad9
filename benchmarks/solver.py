"""Broyden's own cost, beside torchdeq's: a trivial `f`, so that only the solver counts."""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import torch
from common import interleave, machine, peak_memory, ratio, table, timed
from torchdeq.solver import broyden_solver

import deq


def problem(batch: int, size: int) -> tuple[Callable[[torch.Tensor], torch.Tensor], torch.Tensor]:
    """An affine map with slopes up to 0.95, so that 18 steps don't reach rounding."""
    torch.manual_seed(0)
    slope, x = torch.linspace(-0.95, 0.95, size), torch.randn(batch, size)
    return lambda z: torch.addcmul(x, slope, z), torch.zeros(batch, size)


def solve(library: str, batch: int, size: int, steps: int) -> Callable[[], torch.Tensor]:
    f, z0 = problem(batch, size)

    @torch.no_grad()
    def run() -> torch.Tensor:
        if library == "torchdeq":
            return broyden_solver(f, z0, max_iter=steps, tol=0, stop_mode="rel")[0]
        return deq.fixed_point(f, z0, solver=deq.Broyden(max_steps=steps, tol=0)).value

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--size", type=int, default=61_440)
    parser.add_argument("--steps", type=int, default=18)
    parser.add_argument("--rounds", type=int, default=9)
    args = parser.parse_args()
    shape = (args.batch, args.size, args.steps)
    runs = {name: solve(name, *shape) for name in ("shine-deq", "torchdeq")}
    times = interleave({name: partial(timed, run) for name, run in runs.items()}, args.rounds)
    f, _ = problem(args.batch, args.size)
    rows = []
    for name, run in runs.items():
        z = run()
        residual = ((f(z) - z).norm(dim=1) / f(z).norm(dim=1)).mean()
        memory = peak_memory(solve, name, *shape)
        seconds, relative = statistics.median(times[name]), ratio(times[name], times["shine-deq"])
        rows.append([name, f"{seconds:.3f}", relative, f"{residual:.3e}", f"{memory:.0f}"])
    print(f"batch {args.batch}, n = {args.size}, {args.steps} steps; {machine()}\n")
    print(table(["Broyden", "seconds", "time against ours", "residual", "peak MiB"], rows))


if __name__ == "__main__":
    main()
