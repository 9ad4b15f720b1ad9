"""One MDEQ training step, here and in torchdeq, on the same cell and weights.

All rows but those of short training have the same step budget.
"""

from __future__ import annotations

import argparse
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import torchdeq
import with_torchdeq
from common import clock, interleave, machine, peak_memory, ratio, table
from torch import Tensor

import deq
from deq.backward._adjoint import Adjoint
from deq.config.recipes import read_recipe
from deq.models import MDEQ, MDEQConfig


class Case(NamedTuple):
    library: str
    solver: str
    gradient: str
    mode: str = "float32"


CASES = [
    Case("shine-deq", "Broyden", "SHINE"),
    Case("shine-deq", "Broyden", "JacobianFree"),
    Case("shine-deq", "Broyden", "SHINE(recompute=True)"),
    Case("shine-deq", "Broyden", "Implicit"),
    Case("torchdeq", "broyden", "one-step"),
    Case("torchdeq", "broyden", "implicit"),
    Case("torchdeq", "anderson", "one-step"),
    Case("torchdeq", "fixed_point_iter", "one-step"),
    Case("shine-deq", "Broyden", "SHINE", "half"),
    Case("torchdeq", "broyden", "one-step", "half"),
    Case("shine-deq", "Broyden", "SHINE", "half, compiled"),
    Case("torchdeq", "broyden", "one-step", "half, compiled"),
    Case("torchdeq", "fixed_point_iter", "one-step", "half, compiled"),
    Case("shine-deq", "short", "Phantom"),
    Case("shine-deq", "short", "Phantom", "half"),
]


class Step:
    """A forward and backward pass that reports where its time went."""

    def __init__(self, case: Case, args: argparse.Namespace) -> None:
        torch.manual_seed(0)
        recipe = read_recipe(args.recipe)
        self.case, self.device = case, args.device
        self.budgets: Sequence[int | None] = [None]
        self.penalty: Any = 0
        steps, back = deq.parse(recipe["solver"]).max_steps, recipe["deq"]["backward_steps"]
        self.model = MDEQ(MDEQConfig(**recipe["model"])).to(self.device)
        size = args.size or recipe["data"].get("image_size", 32)
        self.images = torch.randn(args.batch, 3, size, size, device=self.device)
        self.labels = torch.randint(10, (args.batch,), device=self.device)
        self.seconds: dict[str, float] = defaultdict(float)
        cell: Any = self.model.deq.cell
        if "compiled" in case.mode:
            cell.compile(dynamic=False)
        self.model.deq.cell = _Timed(cell, self.timed("cell", cell))
        if case.solver == "short":
            short = read_recipe(f"{args.recipe}_short")
            self.model.deq.solver = deq.parse(short["solver"])
            self.model.deq.backward = deq.parse(short["backward"])
            low, high = short["deq"]["train_steps"]
            self.budgets = range(low, high + 1)
        elif case.library == "shine-deq":
            self.model.deq.solver = deq.Broyden(max_steps=steps, tol=0)
            exact = deq.Implicit(deq.Broyden(max_steps=back, tol=0), max_order=1)
            self.model.deq.backward = (
                exact if case.gradient == "Implicit" else deq.parse(case.gradient)
            )
        else:
            self.theirs = torchdeq.get_deq(
                f_solver=case.solver, f_max_iter=steps, f_tol=0, f_stop_mode="rel",
                b_solver="broyden", b_max_iter=back, b_tol=0, ift=case.gradient == "implicit",
            )  # fmt: skip
            self.theirs.hook = None
            if case.gradient == "implicit":  # by a hook, which saves it one evaluation
                backward = self.timed("adjoint", self.theirs.b_solver)
                self.theirs.produce_grad[-1] = torchdeq.grad.backward_factory(
                    "ift",
                    hook_ift=True,
                    b_solver=backward,
                    b_solver_kwargs={"max_iter": back, "tol": 0},
                )

    def timed(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            start = clock(self.device)
            result = function(*args, **kwargs)
            self.seconds[name] += clock(self.device) - start
            return result

        return wrapper

    def solve(self, injection: Tensor) -> tuple[Any, Tensor]:
        if self.case.library == "shine-deq":
            solution = self.model.solve(injection)
            if self.case.solver != "short":
                return solution.value, solution.residual
            self.penalty = deq.residual_loss(solution)
            return solution.value, self.penalty.detach().sqrt()
        state, info = with_torchdeq.solve(self.theirs, self.model, injection)
        return state, info["rel_lowest"]

    def forward(self) -> tuple[Tensor, Tensor]:
        old_gpu = self.images.is_cuda and torch.cuda.get_device_capability()[0] < 8
        half = torch.float16 if old_gpu else torch.bfloat16
        with torch.autocast(self.images.device.type, half, enabled="half" in self.case.mode):
            state, residual = self.timed("solve", self.solve)(self.model.inject(self.images))
            logits = self.model.classify(state)
        loss = torch.nn.functional.cross_entropy(logits.float(), self.labels)
        return loss + self.penalty, residual

    def __call__(self) -> dict[str, float]:
        """The mean over the budgets that training would draw."""
        steps = [self.step(budget) for budget in self.budgets]
        return {name: statistics.fmean(step[name] for step in steps) for name in steps[0]}

    def step(self, budget: int | None) -> dict[str, float]:
        self.model.deq.train_steps = budget
        torch.manual_seed(0)
        self.seconds.clear()
        loss, residual = self.timed("forward", self.forward)()
        with ExitStack() as stack:
            stack.enter_context(
                patch.object(Adjoint, "solve", self.timed("adjoint", Adjoint.solve))
            )
            stack.enter_context(
                patch("torch.autograd.grad", self.timed("vjp", torch.autograd.grad))
            )
            self.timed("backward", loss.backward)()
        self.model.zero_grad()
        s = self.seconds
        step, outside = (
            s["forward"] + s["backward"],
            s["solve"] - s["cell"] + s["adjoint"] - s["vjp"],
        )
        return {**s, "step": step, "outside": outside / step, "residual": float(residual.mean())}


class _Timed(torch.nn.Module):
    def __init__(self, cell: torch.nn.Module, call: Callable[..., Any]) -> None:
        super().__init__()
        self.cell, self.call = cell, (call,)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.call[0](*args, **kwargs)


def compare(args: argparse.Namespace) -> str:
    cases = [CASES[index] for index in args.rows] if args.rows else CASES
    results = interleave({case: Step(case, args) for case in cases}, args.rounds)

    def series(case: Case, name: str = "step") -> list[float]:
        return [result[name] for result in results[case]]

    def median(case: Case, name: str) -> float:
        return statistics.median(series(case, name))

    rows = []
    for case in cases:
        weighed = case.mode == "float32" and not args.no_memory
        rows.append([
            *case,
            *(f"{median(case, name):.2f}" for name in ("step", "forward", "backward")),
            f"{median(case, 'residual'):.3f}",
            f"{peak_memory(Step, case, args, device=args.device):.0f}" if weighed else "",
            f"{median(case, 'outside'):.0%}",
            ratio(series(case), series(cases[0])),
            ratio(series(case), series(min(
                (c for c in cases if c.library == "shine-deq"), key=lambda c: median(c, "step")
            ))),
        ])  # fmt: skip
    header = [*Case._fields, "step s", "forward s", "backward s", "residual", "peak MiB"]
    text = table([*header, "outside the model", "÷ first row", "÷ our fastest"], rows)
    if {CASES[0], CASES[1]} <= set(cases):
        cost = ratio(series(CASES[0], "backward"), series(CASES[1], "backward"))
        text += f"\n\nSHINE's backward pass against Jacobian-free's: {cost}"
    return text


def scaling(args: argparse.Namespace) -> str:
    """Our float32 step on a small problem, on ten times its batch and on ten times its state."""
    shapes = {"base": (4, 32), "batch × 10": (40, 32), "state × 10": (4, 101)}
    variants = {
        name: argparse.Namespace(**vars(args) | {"batch": batch, "size": size})
        for name, (batch, size) in shapes.items()
    }
    results = interleave({name: Step(CASES[0], v) for name, v in variants.items()}, args.rounds)
    times = {name: [result["step"] for result in runs] for name, runs in results.items()}
    peaks = {
        name: peak_memory(Step, CASES[0], v, device=args.device) for name, v in variants.items()
    }
    rows = [
        [name, *shapes[name], ratio(times[name], times["base"]), f"{peak / peaks['base']:.1f}×"]
        for name, peak in peaks.items()
    ]
    return table(["problem", "batch", "image side", "time", "memory"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="cifar10_large")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--size", type=int, help="the side of the images")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--rows", type=int, nargs="+", help="only these rows, counted from 0")
    parser.add_argument("--no-memory", action="store_true")
    parser.add_argument("--scaling", action="store_true", help=scaling.__doc__)
    parser.add_argument("--output", type=Path, help="also write the table here")
    args = parser.parse_args()
    title = args.recipe if args.scaling else f"{args.recipe}, batch {args.batch}"
    body = scaling(args) if args.scaling else compare(args)
    text = f"{title}; {machine(args.device)}; medians of {args.rounds} rounds\n\n{body}\n"
    print(text)
    if args.output:
        args.output.write_text(text)


if __name__ == "__main__":
    main()
