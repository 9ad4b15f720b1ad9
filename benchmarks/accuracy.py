"""Train one recipe with each gradient method, and tabulate accuracy beside time.

python benchmarks/accuracy.py digits
python benchmarks/accuracy.py cifar --data.root path/to/cifar10
"""

from __future__ import annotations

import argparse
import csv
import statistics
import tempfile
from pathlib import Path

from common import clock, machine, table

from deq.training.cli import main as train

EXACT, FREE, SHINE = ["-b", "Implicit"], ["-b", "JacobianFree"], ["-b", "SHINE"]
DIGITS = {
    "exact": EXACT,
    "Jacobian-free": FREE,
    "SHINE": SHINE,
    "SHINE, fallback 1.8": ["-b", "SHINE(fallback=1.8)"],
    "SHINE, refine 3": ["-b", "SHINE(refine=3)"],
    "Jacobian-free, refine 3": ["-b", "JacobianFree(refine=3)"],
    "Adjoint Broyden, SHINE": ["-s", "AdjointBroyden", *SHINE],
    "Adjoint Broyden with OPA, SHINE": ["-s", "AdjointBroyden(opa_every=5)", *SHINE],
    "phantom": ["-b", "Phantom"],
}
CIFAR = {
    "exact": EXACT,
    "Jacobian-free": FREE,
    "SHINE, fallback 1.8": ["-b", "SHINE(fallback=1.8)"],
    "SHINE, fallback 1.8, refine 3": ["-b", "SHINE(fallback=1.8, refine=3)"],
}
SUITES = {
    "digits": (["-c", "digits"], DIGITS, [0]),
    "cifar": (["-c", "cifar10_cpu", "--trainer.max_epochs=1"], CIFAR, [0, 1]),
}


def run(arguments: list[str], folder: Path) -> tuple[float, float, float]:
    """Final top-1, seconds for the whole run, and milliseconds for an equilibrium step."""
    start = clock()
    where = [f"--run.root={folder.parent}", f"--run.name={folder.name}"]
    if train([*arguments, *where, "--trainer.enable_progress_bar=false"]):
        raise SystemExit(1)
    seconds = clock() - start
    with (folder / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    steps = [
        sum(float(value) for name, value in row.items() if name.startswith("time/"))
        for row in rows
        if row["equilibrium"] == "1" and row["time/forward"]
    ]
    return float(rows[-1]["val/top1"]), seconds, 1e3 * statistics.median(steps)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--keep", type=Path, help="keep the runs in this new folder")
    args, extra = parser.parse_known_args()
    recipe, methods, seeds = SUITES[args.suite]
    results: dict[str, list[tuple[float, float, float]]] = {name: [] for name in methods}
    with tempfile.TemporaryDirectory() as scratch:
        if args.keep:
            args.keep.mkdir(parents=True)
        for seed in seeds:
            for index, (name, flags) in enumerate(methods.items()):
                folder = Path(args.keep or scratch, f"method{index}-seed{seed}")
                results[name].append(run([*recipe, *flags, f"--seed={seed}", *extra], folder))
    rows = [
        [name, *(", ".join(map(form.format, column)) for form, column in zip(forms, zip(*runs)))]
        for name, runs in results.items()
        for forms in [("{:.1%}", "{:.0f}", "{:.0f}")]
    ]
    print(f"\n{args.suite}, seeds {seeds}; {machine()}\n")
    print(table(["gradient", "top-1", "run s", "equilibrium step ms"], rows))


if __name__ == "__main__":
    main()
