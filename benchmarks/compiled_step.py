"""A recipe's forward and backward pass in short training, eager and compiled."""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable

import torch
from common import interleave, machine, ratio, table, timed

import deq
from deq._core.overrides import overriding
from deq.cli.arguments import parse_arguments
from deq.config.build import build_model
from deq.training.compiling import CompiledSolve

REPEATS = 5


def make(recipe: str, form: str, bf16: bool) -> Callable[[], float]:
    config = parse_arguments(["-c", recipe, "--data.num_classes=10", "--deq.train_steps=1"])[0]
    model, size = build_model(config.to_dict()), config.data.batch_size
    images, labels = torch.randn(size, 3, 32, 32), torch.randint(10, (size,))
    whole = CompiledSolve(model.deq, config, warms_up=False) if form == "whole solve" else None
    if form == "cell":
        model.deq.cell.compile(dynamic=False)

    def steps() -> None:
        for _ in range(REPEATS):
            model.zero_grad()
            with overriding(model.deq, _solve_by=whole), torch.autocast("cpu", enabled=bf16):
                solution = model.solve(model.inject(images))
                loss = torch.nn.functional.cross_entropy(model.classify(solution.value), labels)
                loss = loss + 0.1 * deq.residual_loss(solution)
            loss.backward()

    return lambda: timed(steps) / REPEATS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="cifar10_quick")
    parser.add_argument("--float32", action="store_true", help="in place of bf16")
    parser.add_argument("--rounds", type=int, default=21)
    args = parser.parse_args()
    forms = ("eager", "cell", "whole solve")
    runs = {form: make(args.recipe, form, not args.float32) for form in forms}
    times = interleave(runs, args.rounds)
    rows = [
        [form, f"{1e3 * statistics.median(each):.0f}", ratio(times["eager"], each)]
        for form, each in times.items()
    ]
    print(f"{machine()}\n\n{table(['compiled', 'ms', 'speed against eager'], rows)}")


if __name__ == "__main__":
    main()
