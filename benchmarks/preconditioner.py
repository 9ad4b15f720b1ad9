"""What a preconditioner saves on the MDEQ of a finished run, and what a gradient check costs."""

from __future__ import annotations

import argparse
import copy
import statistics
from functools import partial
from itertools import islice
from typing import Any

import torch
from common import interleave, machine, ratio, table, timed
from torch import Tensor
from torch.nn.functional import cross_entropy

import deq
from deq.checkpoint.format import read_checkpoint
from deq.models import MDEQ, load_checkpoint
from deq.training import DataModule
from deq.training.gradient_check import GradientWatch, Pass, batches_to_check

SETTLING = 5
"""Training batches that the preconditioner sees before anything is counted."""


class Contender:
    """A model that goes through the same batches as its rival, and notes what each took."""

    def __init__(self, model: MDEQ) -> None:
        self.model, self.evaluations, self.steps, self.right = model, [], [], []
        self.optimizer = torch.optim.Adam(model.parameters(), 1e-4)
        model.deq.register_solution_hook(self.note)

    def note(self, _: deq.DEQ, solution: deq.Solution) -> None:
        self.evaluations.append(solution.evaluations)
        self.steps.append(solution.steps.float().mean().item())

    def take(self, images: Tensor, labels: Tensor) -> None:
        with torch.set_grad_enabled(self.model.training):
            logits = self.model(images)
        self.right += (logits.argmax(1) == labels).tolist()
        if self.model.training:
            self.optimizer.zero_grad()
            cross_entropy(logits, labels).backward()
            self.optimizer.step()


def race(both: list[Contender], batches: list[Any], training: bool) -> list[str]:
    seconds: list[list[float]] = [[], []]
    for each in both:
        each.model.train(training)
        each.evaluations, each.steps, each.right = [], [], []
    for seed, batch in enumerate(batches):
        for each, taken in zip(both, seconds):
            torch.manual_seed(seed)
            taken.append(timed(partial(each.take, *batch)))

    def means(name: str, form: str) -> str:
        return " → ".join(format(statistics.fmean(getattr(each, name)), form) for each in both)

    counts = means("evaluations", ".2f"), means("steps", ".2f")
    return [*counts, ratio(seconds[1], seconds[0]), means("right", ".1%")]


def check_cost(plain: Contender, batch: Any) -> str:
    model, found = plain.model.train(), []

    def forward(images: Tensor, labels: Tensor) -> Pass:
        loss = cross_entropy(model(images), labels)
        return Pass([loss], [torch.ones_like(loss)], list(model.parameters()))

    def check() -> None:
        part = batches_to_check(batch, [model.deq])[0]
        found.append(GradientWatch().cosine(model, [model.deq], partial(forward, *part)))

    step = partial(plain.take, *batch)
    times = interleave({"check": partial(timed, check), "step": partial(timed, step)}, 5)
    return f"A gradient check takes {ratio(*times.values())} a step. Its cosine: {found[0]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="a run that was trained without deq.precondition")
    parser.add_argument("--batches", type=int, default=15)
    args = parser.parse_args()
    torch.set_num_threads(1)
    settings = read_checkpoint(args.run)["config"]["data"] | {"workers": 0}
    data = DataModule(**settings | {"device_batch_size": None, "mixup": 0, "cutmix": 0})
    train = list(islice(data.train_dataloader(), SETTLING + args.batches))
    model = load_checkpoint(args.run).model
    learning = copy.deepcopy(model)
    learning.deq.preconditioner = deq.ChannelPreconditioner(model.config.channels)
    both = [Contender(model), Contender(learning)]
    race(both, train[:SETTLING], training=True)
    rows = [
        ["training", *race(both, train[SETTLING:], training=True)],
        ["inference", *race(both, list(data.val_dataloader()), training=False)],
    ]
    print(f"{args.run}, without → with a preconditioner; {machine()}\n")
    print(table(["", "evaluations", "steps of a sample", "time", "accuracy"], rows))
    print(check_cost(both[0], tuple(train[0])))


if __name__ == "__main__":
    main()
