"""A whole training call on a small cell, where the solver's own kernels and Python dominate."""

from __future__ import annotations

import argparse
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
import torchdeq
from common import interleave, machine, ratio, table, timed
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

import deq

SOLVERS = {
    "Broyden": (deq.Broyden, "broyden"),
    "Anderson": (deq.Anderson, "anderson"),
    "Picard": (deq.Picard, "fixed_point_iter"),
}
SIZES = ((16, 64), (48, 96), (64, 256))
CALLS_A_ROUND = 10
_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "_local_scalar_dense", "lift_fresh")


class Cell(nn.Module):
    """Three kernels. It contracts slowly enough that 12 steps don't reach rounding."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, width)
        nn.init.orthogonal_(self.linear.weight, gain=0.95)

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        return torch.tanh(self.linear(z) + x)


def ours(cell: Cell, name: str, steps: int, tol: float = 0) -> nn.Module:
    return deq.DEQ(cell, SOLVERS[name][0](max_steps=steps, tol=tol), deq.JacobianFree())


def theirs(cell: Cell, name: str, steps: int, tol: float = 0) -> Callable[[Tensor], Tensor]:
    """torchdeq with its default gradient, which is the Jacobian-free one."""
    layer = torchdeq.get_deq(
        f_solver=SOLVERS[name][1], f_max_iter=steps, f_tol=tol, f_stop_mode="rel"
    )
    return lambda x: layer(lambda z: cell(z, x), torch.zeros_like(x))[0][-1]


def cell_alone(cell: Cell, steps: int, x: Tensor) -> Tensor:
    z = torch.zeros_like(x)
    with torch.no_grad():
        for _ in range(steps):
            z = cell(z, x)
    return cell(z, x)


def train(model: Callable[[Tensor], Tensor], x: Tensor, calls: int = CALLS_A_ROUND) -> None:
    for _ in range(calls):
        model(x).square().sum().backward()


class KernelCounter(TorchDispatchMode):
    """Counts the operators that would each launch a kernel on a GPU: all but views."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (func.is_view or func.__name__.startswith(_NO_KERNEL))
        return func(*args, **(kwargs or {}))


def kernels_a_step(make: Callable[..., Any], name: str, tol: float) -> float:
    """The difference between a solve of 12 steps and one of 8, for each step. While counted, a
    solve takes the path of a GPU, which can't look at values to skip its safeguards."""
    cell, x, counts = Cell(128), torch.randn(32, 128) / 2, []
    for steps in (8, 12):
        with KernelCounter() as counter, torch.no_grad():
            make(cell, name, steps, tol)(x)
        counts.append(counter.count)
    return (counts[1] - counts[0]) / 4


def compiled(model: nn.Module, x: Tensor, **options: Any) -> tuple[Any, float]:
    """The compiled model, and the seconds that compiling took with an empty cache."""
    model = torch.compile(model, dynamic=False, **options)
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict("os.environ", TORCHINDUCTOR_CACHE_DIR=cache),
    ):
        return model, timed(partial(train, model, x, 1))


def grid(rounds: int) -> str:
    """Our speed against torchdeq's, at three sizes and four budgets."""
    rows = []
    for batch, width in SIZES:
        cell, x = Cell(width), torch.randn(batch, width) / 2
        for steps in (1, 4, 10, 20):
            runs = {
                (name, make): partial(timed, partial(train, make(cell, name, steps), x))
                for name in SOLVERS
                for make in (ours, theirs)
            }
            times = interleave(runs, rounds)
            speeds = (ratio(times[name, theirs], times[name, ours]) for name in SOLVERS)
            rows.append([f"{batch} × {width}", steps, *speeds])
    return table(["batch × width", "steps", *SOLVERS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--width", type=int, default=128)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--tol", type=float, default=0.0)
    parser.add_argument("--rounds", type=int, default=31)
    parser.add_argument("--compile", nargs="*", choices=SOLVERS, default=["Broyden"])
    parser.add_argument("--grid", action="store_true", help=grid.__doc__)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if args.grid:
        print(machine(), grid(args.rounds), sep="\n\n")
        return
    cell, x = Cell(args.width), torch.randn(args.batch, args.width) / 2
    models: dict[Any, Any] = {("the cell alone", ""): partial(cell_alone, cell, args.steps)}
    notes = []
    for name in SOLVERS:
        models[name, "torchdeq"] = theirs(cell, name, args.steps, args.tol)
        models[name, "eager"] = layer = ours(cell, name, args.steps, args.tol)
        if name in args.compile:
            models[name, "compiled"], seconds = compiled(layer, x, fullgraph=not args.tol)
            notes.append(f"Compiling {name} took {seconds:.0f} s.")
    runs = {key: partial(timed, partial(train, model, x)) for key, model in models.items()}
    times = interleave(runs, args.rounds)
    rows = []
    for (name, mode), model in models.items():
        z = model(x).detach()
        residual = ((cell(z, x) - z).norm(dim=1) / cell(z, x).norm(dim=1)).mean().item()
        milliseconds = 1e3 * statistics.median(times[name, mode]) / CALLS_A_ROUND
        speed = ratio(times[name, "torchdeq"], times[name, mode]) if mode else ""
        rows.append([name, mode, f"{milliseconds:.2f}", speed, f"{residual:.1e}"])
    print(f"batch {args.batch}, width {args.width}, {args.steps} steps; {machine()}\n")
    print(table(["solver", "run by", "ms", "speed against torchdeq", "residual"], rows))
    print("", *notes, sep="\n")
    columns = [(ours, 0), (ours, 1e-6), (theirs, 1e-6)]
    rows = [[name, *(f"{kernels_a_step(m, name, t):g}" for m, t in columns)] for name in SOLVERS]
    print(table(["kernels a step", "ours, tol=0", "ours, tol=1e-6", "torchdeq"], rows))


if __name__ == "__main__":
    main()
