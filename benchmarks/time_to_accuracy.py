"""Accuracy against training time on CIFAR-10, for the recipes, their controls and torchdeq.

python benchmarks/time_to_accuracy.py train FOLDER quick --seed 0
python benchmarks/time_to_accuracy.py time FOLDER quick
python benchmarks/time_to_accuracy.py report FOLDER

`train` finds the accuracy after each number of steps. It resumes, and needs no quiet machine.
`time` does need one: it times a shrunken run of each contender in turn, round after round.
`report` then turns the steps into seconds of training. Start-up and validation are left out.
"""

from __future__ import annotations

import argparse
import csv
import json
import os
import statistics
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from functools import cache
from itertools import pairwise
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import Any, NamedTuple

from common import interleave, machine, ratio, table

PROBE_STEPS = 20


class Contender(NamedTuple):
    label: str
    flags: str
    torchdeq_solver: str | None = None
    same_steps_as: str | None = None
    is_old: bool = False
    """Whether it is timed in the checkout that `--old` names."""


QUICK = "-c cifar10_quick"
UNROLLED = "--deq.warmup_steps=1000000 --deq.warmup_depth"
ADAM = (
    "--optim.name=adam --optim.lr=3e-3 --optim.weight_decay=0 --optim.schedule=cosine "
    "--optim.label_smoothing=0"
)
THEIRS = f"{QUICK} --deq.residual_weight=0 --deq.train_steps=null -b JacobianFree"
CONTENDERS = {
    "quick": Contender("cifar10_quick", QUICK),
    "half": Contender(
        "cifar10_quick, 2 epochs", f"{QUICK} --trainer.max_epochs=2", same_steps_as="quick"
    ),
    "short": Contender(
        "cifar10_quick, 440 steps", f"{QUICK} --trainer.max_steps=440", same_steps_as="quick"
    ),
    "strong": Contender("cifar10_strong", "-c cifar10_strong"),
    "control": Contender(
        "quick, cell applied once", f"{QUICK} {UNROLLED}=1 --trainer.max_epochs=5"
    ),
    "strong-control": Contender(
        "strong, cell applied once", f"-c cifar10_strong {UNROLLED}=1 --trainer.max_epochs=26"
    ),
    "cpu": Contender("cifar10_cpu", "-c cifar10_cpu"),
    "quick-v1": Contender("cifar10_quick_v1", "-c cifar10_quick_v1"),
    "old-quick": Contender("cifar10_quick, --old", QUICK, is_old=True),
    "old-strong": Contender("cifar10_strong, --old", "-c cifar10_strong", is_old=True),
    "torchdeq": Contender("torchdeq, Broyden and Adam", f"{THEIRS} {ADAM}", "broyden"),
    "torchdeq-muon": Contender(
        "torchdeq, plain iteration and Muon",
        f"{THEIRS} --trainer.max_steps=400",
        "fixed_point_iter",
    ),
}


@cache
def hand_training_to_torchdeq(solver: str) -> None:
    """Its CIFAR method, with up to 8 solver steps. Validation still solves to the fixed point."""
    import torchdeq
    import with_torchdeq

    import deq
    from deq.models import MDEQ

    options = {"f_max_iter": 8, "f_tol": 1e-2, "f_stop_mode": "rel", "grad": 5, "tau": 0.6}
    layer, ours = torchdeq.get_deq(f_solver=solver, **options), MDEQ.solve

    def solve(model: MDEQ, injection: Any, **keywords: Any) -> deq.Solution:
        if not model.training:
            return ours(model, injection, **keywords)
        state, info = with_torchdeq.solve(layer, model, injection)
        residual = info["rel_lowest"]
        return deq.Solution(state, residual < 1e-2, residual, info["nstep"], 0, info["rel_trace"])

    MDEQ.solve = solve


def train(name: str, data: Path, folder: Path, flags: list[str]) -> None:
    from deq.cli.main import main

    contender = CONTENDERS[name]
    if contender.torchdeq_solver:
        hand_training_to_torchdeq(contender.torchdeq_solver)
    if main([*contender.flags.split(), *run_flags(data, folder), *flags]):
        raise SystemExit(1)


def run_flags(data: Path, folder: Path) -> list[str]:
    where = [f"--data.root={data}", f"--run.root={folder.parent}", f"--run.name={folder.name}"]
    return [*where, "--trainer.enable_progress_bar=false"]


def read_log(folder: Path) -> list[dict[str, str]]:
    with (folder / "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def sample_of(data: Path, folder: Path) -> Path:
    """Links to a few of the images, so that a timed run starts quickly."""
    for split, count in (("train", 260), ("val", 2)):
        for source in sorted((data / split).iterdir()):
            (folder / split / source.name).mkdir(parents=True)
            for image in sorted(source.iterdir())[:count]:
                (folder / split / source.name / image.name).symlink_to(image.resolve())
    return folder


def seconds_a_step(name: str, data: Path) -> float:
    """The mean step of a run that is shrunk to a few steps, with its phases in proportion."""
    flags = [f"--trainer.max_steps={PROBE_STEPS}"]
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        train(name, data, folder := Path(scratch, name), flags)
        rows = [row for row in read_log(folder) if row["time/forward"]]
    counts = [b - a for a, b in pairwise([0, *(int(row["step"]) for row in rows)])]
    means = [sum(float(row[key]) for key in row if key.startswith("time/")) for row in rows]
    return statistics.fmean(means, counts)


def take_turns(name: str, data: Path) -> None:
    """Time one contender, in a process of its own, for each line of input."""
    for _ in sys.stdin:
        print(seconds_a_step(name, data), flush=True)


def time_steps(args: argparse.Namespace) -> None:
    distinct = [
        n for n, c in CONTENDERS.items() if not c.same_steps_as and (args.old or not c.is_old)
    ]
    names = args.contenders or distinct
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        data = sample_of(args.data, Path(scratch))

        def start(name: str) -> Callable[[], float]:
            source = {"PYTHONPATH": str(args.old)} if CONTENDERS[name].is_old else {}
            pipes = {"stdin": PIPE, "stdout": PIPE, "stderr": DEVNULL, "text": True}
            words = [sys.executable, __file__, "turns", data, name]
            process = stack.enter_context(Popen(words, env=os.environ | source, **pipes))
            return lambda: print(file=process.stdin, flush=True) or float(process.stdout.readline())

        times = interleave({name: start(name) for name in names}, args.rounds)
    args.runs.mkdir(parents=True, exist_ok=True)
    (args.runs / "seconds.json").write_text(json.dumps({"machine": machine(), "times": times}))
    rows = [
        [name, ", ".join(f"{1e3 * step:.0f}" for step in steps), ratio(steps, times[names[0]])]
        for name, steps in times.items()
    ]
    print(table(["contender", "ms a step, by round", f"over {names[0]}'s"], rows))


def plot(results: dict[str, tuple[float, list[float]]], path: Path) -> None:
    """A point for each finished run, given each contender's minutes and accuracy by seed. Points
    within a run would mislead, since its learning rate is still high there."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    panel = figure.subplots()
    lengths = [
        r for name, r in results.items() if "quick" in (name, CONTENDERS[name].same_steps_as)
    ]
    line = sorted((minutes, statistics.fmean(top1)) for minutes, top1 in lengths)
    panel.plot(*zip(*line), color="C0")
    for name, (minutes, top1) in results.items():
        contender, control = CONTENDERS[name], "control" in name
        colour = "C1" if contender.torchdeq_solver else "C7" if control else "C0"
        panel.scatter([minutes] * len(top1), top1, color=colour)
        if not contender.same_steps_as:
            where = {"xytext": (8, 5 if control else -3), "textcoords": "offset points"}
            panel.annotate(contender.label, (minutes, statistics.fmean(top1)), c=colour, **where)
    panel.set(xlabel="minutes of training", ylabel="CIFAR-10 accuracy, %", xscale="log")
    panel.set(xticks=[0.5, 1, 2, 5, 10, 20], xlim=(0.4, 25))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def report(args: argparse.Namespace) -> None:
    timing = json.loads((args.runs / "seconds.json").read_text())
    times = {name: timing["times"].get(c.same_steps_as or name) for name, c in CONTENDERS.items()}
    runs = {name: sorted(args.runs.glob(f"{name}-[0-9]*")) for name in CONTENDERS}
    results, rows = {}, []
    for name in args.contenders or [name for name in runs if runs[name] and times[name]]:
        ends = [[row for row in read_log(run) if row["val/top1"]][-1] for run in runs[name]]
        step, steps = statistics.median(times[name]), int(ends[0]["step"])
        top1 = [100 * float(end["val/top1"]) for end in ends]
        results[name] = steps * step / 60, top1
        rows.append([
            CONTENDERS[name].label,
            f"{1e3 * step:.0f} ({1e3 * min(times[name]):.0f}–{1e3 * max(times[name]):.0f})",
            str(steps),
            f"{steps * step:.0f}",
            ", ".join(f"{share:.1f}%" for share in top1),
        ])  # fmt: skip
    plot(results, args.plot)
    print(f"{timing['machine']}\n")
    print(table(["contender", "ms a step", "steps", "training, s", "top-1 by seed"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=["train", "time", "report", "turns"])
    parser.add_argument("data", type=Path, help="CIFAR-10, in train/ and val/ class folders")
    parser.add_argument("contenders", nargs="*", help=", ".join(CONTENDERS))
    parser.add_argument("--runs", type=Path, default=Path("runs/time_to_accuracy"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--old", type=Path, help="a checkout of another commit, to time beside")
    parser.add_argument("--plot", type=Path, default=Path("time_to_accuracy.png"))
    args, flags = parser.parse_known_args()
    if unknown := set(args.contenders) - set(CONTENDERS):
        parser.error(f"unknown contenders: {', '.join(sorted(unknown))}")
    if args.command == "report":
        report(args)
    elif args.command == "time":
        time_steps(args)
    elif len(args.contenders) != 1:
        parser.error(f"{args.command} takes one contender")
    elif args.command == "turns":
        take_turns(args.contenders[0], args.data)
    else:
        (name,) = args.contenders
        train(name, args.data, args.runs / f"{name}-{args.seed}", [f"--seed={args.seed}", *flags])


if __name__ == "__main__":
    main()
