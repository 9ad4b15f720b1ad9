"""Score runs on mazes of several sizes, and draw the first run's path as it emerges.

python -m examples.mazes.plot runs/looped runs/untied runs/once
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from deq.models import load_checkpoint
from examples.mazes.data import MazeSet
from examples.mazes.model import Looped

ROOT, SIZE = Path(__file__).parents[2], 21


def solved_by_size(run: str) -> dict[int, float]:
    words = ["validate", run, "-c", f"{run}/config.yaml", "--split=test", "--json"]
    report = json.loads(subprocess.check_output([sys.executable, ROOT / "train.py", *words]))
    return {int(size): figures["solved"] for size, figures in report["loaders"].items()}


@torch.no_grad()
def emerging(run: str, maze: Tensor) -> dict[int, Tensor]:
    """Each cell's probability of lying on the path, at some steps on the way to the fixed point."""
    model = load_checkpoint(run, model=Looped(), steps=1000).model
    z, x = model.start(maze[None])
    last = int(model.deq.solve(x, maze[None], z0=z).steps)
    steps = [max(last // share, 1) for share in (16, 5, 2, 1)]
    states = model.deq.solve(x, maze[None], z0=z, iterates=steps).iterates
    return {step: model.head(state)[0].softmax(-1)[..., 1] for step, state in zip(steps, states)}


def draw(axes: Axes, maze: Tensor, shares: Tensor) -> None:
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1.3)
    rows, columns = (maze[..., 1] == 0).nonzero().T
    axes.hlines(rows + 0.5, columns - 0.5, columns + 0.5, "black", linewidth=0.7)
    rows, columns = (maze[..., 3] == 0).nonzero().T
    axes.vlines(columns + 0.5, rows - 0.5, rows + 0.5, "black", linewidth=0.7)
    axes.scatter(*maze[..., 4].nonzero().T.flip(0), color="orangered", s=18, zorder=3)
    axes.set(xticks=[], yticks=[], xlim=(-0.5, SIZE - 0.5), ylim=(SIZE - 0.5, -0.5))


def main(runs: list[str]) -> None:
    figure = Figure(figsize=(12, 2.7), layout="constrained")
    *panels, chart = figure.subplots(1, 5, width_ratios=[1, 1, 1, 1, 1.5])
    maze = MazeSet("test", SIZE, 1)[0]["maze"]
    for panel, (step, shares) in zip(panels, emerging(runs[0], maze).items()):
        draw(panel, maze, shares)
        panel.set_title(f"step {step}", size=10)
    for run, style in zip(runs, ("o-", "s--", "^:")):
        solved = solved_by_size(run)
        print(run, ", ".join(f"{size} × {size}: {share:.1%}" for size, share in solved.items()))
        chart.plot(
            list(solved), [100 * share for share in solved.values()], style, label=Path(run).name
        )
    chart.set(
        xlabel="cells on a side (trained on 7)", ylabel="mazes solved, %", xticks=list(solved)
    )
    chart.legend(frameon=False)
    Path("plots").mkdir(exist_ok=True)
    figure.savefig("plots/mazes.png", dpi=100, bbox_inches="tight")
    print("plot: plots/mazes.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+", help="up to three; the first must be the looped one")
    main(parser.parse_args().runs)
