"""Operators and waits in one training step of `deq-train`, counted on the simulated GPU.

The batch is 2, of 32 × 32 images, and the weights are untrained, so each solve takes about its
whole budget. Further flags go to `deq-train`.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from deq.check.made_up import with_made_up_data
from deq.check.steps import start_with_low_loss_scale
from deq.cli.arguments import parse_arguments
from deq.training.callbacks.nonfinite import catch_up
from deq.training.fit import prepare

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.simulated import device

FIRST, STEPS = 2, 4
FIRST_WITH_GRAPHS = 12
"""By then each graph has been captured and checked."""


class Count(pl.Callback):
    def __init__(self, first: int) -> None:
        self._first, self._counting = first, ExitStack()

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        if trainer.global_step == self._first:
            catch_up(trainer)
            self._skipped = trainer.callback_metrics["skipped"]
            self.counts = self._counting.enter_context(device.counting())
        if trainer.global_step == self._first + STEPS:
            self._counting.close()
            catch_up(trainer)
            if trainer.callback_metrics["skipped"] != self._skipped:
                raise SystemExit("a step overflowed and was skipped, so the counts would be low")


def count(recipe: str, flags: list[str]) -> Counter[tuple[str, str]]:
    """The device's work in `STEPS` steps after the warm-up."""
    has_graphs = parse_arguments(["-c", recipe, *flags])[0].deq.cuda_graph
    first = FIRST_WITH_GRAPHS if has_graphs else FIRST
    steps = first + STEPS + 1
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        words = f"-c {recipe} --data.image_size=32 --data.num_classes=2 --data.batch_size=2"
        words += f" --trainer.max_steps={steps} --deq.warmup_steps=0 --trainer.log_every_n_steps=99"
        words += f" --optim.class_weights=null --data.workers=0 --run.root={folder}"
        config = parse_arguments([*words.split(), *flags])[0]
        config.deq.budget_schedule = ()
        job = prepare(with_made_up_data(config, Path(folder, "data"), 2 * steps))
        start_with_low_loss_scale(job.trainer)
        job.trainer.callbacks.insert(0, counter := Count(first))
        job.run()
    return counter.counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--recipes", nargs="+", default=["cifar10_quick", "cifar10_large"])
    parser.add_argument("--gpu", choices=device.CAPABILITIES, default="a100")
    parser.add_argument("--top", type=int, default=0, help="also list the commonest operators")
    args, flags = parser.parse_known_args()
    device.install(args.gpu)
    found = {recipe: count(recipe, flags) for recipe in args.recipes}
    print(f"| a step on the simulated {args.gpu.upper()} | operators | waits |\n|---|---|---|")
    for recipe, counts in found.items():
        waits = device.waits(counts)
        print(f"| `{recipe}` | {(counts.total() - waits) / STEPS:,.0f} | {waits / STEPS:g} |")
    for recipe, counts in found.items() if args.top else ():
        listed = (f"{name} {n / STEPS:g}" for (_, name), n in counts.most_common(args.top))
        print(f"{recipe}: {', '.join(listed)}")


if __name__ == "__main__":
    main()
