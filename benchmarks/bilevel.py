"""Bilevel optimisation: time to the best validation loss, and the cost of one hypergradient.

python benchmarks/bilevel.py                      # synthetic sparse features
python benchmarks/bilevel.py --fashion FOLDER     # Fashion-MNIST's IDX files
python benchmarks/bilevel.py --hypergradient      # against torchopt
"""

from __future__ import annotations

import argparse
import itertools
import math
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from common import interleave, machine, ratio, table, timed
from sklearn.feature_extraction.text import TfidfTransformer
from torch import Tensor
from torch.nn.functional import cross_entropy, softplus

import deq
from deq.bilevel import HOAG, History, SparseMatrix, optimize
from deq.data.readers.torchvision_sets import torchvision_set

METHODS = {
    "HOAG with CG": deq.Implicit(),
    "SHINE": deq.SHINE(),
    "SHINE, refine 1": deq.SHINE(refine=1),
    "qNBO, 4 steps": deq.QNBO(steps=4),
}
# Every method is tuned on the same grid: the first tolerance, and its decay.
GRID = list(itertools.product((0.4, 0.1, 0.01), (0.3, 0.5, 0.8)))
CLOSE = 1e-3


class Logistic:
    """ℓ2-regularised logistic regression, with `θ` the logarithm of the penalty."""

    def __init__(self, train: Any, val: Any, shape: tuple[int, ...], start: float) -> None:
        self.train, self.val, self.w0, self.start = train, val, torch.zeros(shape), start

    @staticmethod
    def losses(w: Tensor, x: Any, y: Tensor) -> Tensor:
        return softplus(-y * (x @ w)) if w.ndim == 1 else cross_entropy(x @ w, y, reduction="none")

    def inner(self, w: Tensor, theta: Tensor) -> Tensor:
        return self.losses(w, *self.train).sum() + theta.exp() * w.square().sum() / 2

    def outer(self, w: Tensor, theta: Tensor | None = None) -> Tensor:
        return self.losses(w, *self.val).mean()

    def best_loss(self) -> float:
        """By SciPy's scalar search over tight solves, with no hypergradient."""
        w, solver = self.w0, deq.LBFGS(max_steps=300, tol=1e-3)

        def loss(theta: float) -> float:
            nonlocal w
            w = deq.minimize(self.inner, w, (torch.tensor(float(theta)),), solver=solver).value
            return float(self.outer(w))

        options = {"xatol": 0.02}
        return scipy.optimize.minimize_scalar(loss, bounds=(-6, 6), options=options).fun

    def seconds_to(self, target: float, backward: Any, setting: Any, patience: float) -> float:
        history = optimize(
            self.inner,
            self.outer,
            self.w0,
            torch.tensor(self.start),
            optimizer=HOAG(tolerance=setting[0], decay=setting[1]),
            backward=backward,
            bounds=(-12, 12),
            progress=False,
            callback=lambda history: history.loss[-1] <= target or history.seconds[-1] > patience,
        )
        return _reached(history, target)


def _reached(history: History, target: float) -> float:
    return history.seconds[-1] if history.loss[-1] <= target else math.inf


def synthetic(rows: int = 17_000, words: int = 130_000) -> Logistic:
    """Synthetic tf-idf documents with Zipf-distributed words, about the size of 20 Newsgroups."""
    random, total, length = np.random.default_rng(0), rows + 2000, 250
    frequency = 1 / np.arange(10, words + 10)
    drawn = random.choice(words, total * length, p=frequency / frequency.sum())
    counts = scipy.sparse.csr_array((np.ones(len(drawn)), (np.arange(len(drawn)) // length, drawn)))
    counts.resize(total, words)
    x = TfidfTransformer().fit_transform(counts)
    score = x @ (random.normal(size=words) * (np.arange(words) < 3000))
    y = np.sign((score - score.mean()) / score.std() + 0.3 * random.normal(size=total))
    parts = [
        (SparseMatrix(x[part], torch.float32), torch.tensor(y[part]).float())
        for part in (slice(rows), slice(rows, None))
    ]
    return Logistic(*parts, (words,), start=0.0)


def fashion(root: Path) -> Logistic:
    data, _ = torchvision_set("fashion_mnist", root, True)
    x, y = torch.from_numpy(data.images).flatten(1) / 255, torch.from_numpy(data.labels)
    x = x - x.mean(0)
    return Logistic((x[:10_000], y[:10_000]), (x[-5000:], y[-5000:]), (784, 10), start=6.0)


def race(problem: Logistic, rounds: int) -> str:
    best = problem.best_loss()
    runs, settings = {}, {}
    for name, backward in METHODS.items():
        run = partial(problem.seconds_to, best * (1 + CLOSE), backward)
        trials: dict[Any, float] = {}
        for setting in GRID:
            trials[setting] = run(setting, min([15, *trials.values()]))
        settings[name] = min(trials, key=trials.__getitem__)
        runs[name] = partial(run, settings[name], 15)
    times = interleave(runs, rounds)
    rows = [
        [name, *settings[name], f"{statistics.median(t):.2f}", ratio(times["HOAG with CG"], t)]
        for name, t in times.items()
    ]
    header = ["method", "tolerance", "decay", "seconds", "speed against HOAG"]
    return f"to within {CLOSE:.1%} of the best loss, {best:.4f}\n\n{table(header, rows)}"


def hypergradient(rounds: int, steps: int = 100) -> str:
    """From the same inner solution, with the same CG steps, and a penalty for each feature."""
    import torchopt

    torch.manual_seed(0)
    x = torch.randn(12_000, 1000, dtype=torch.float64) * torch.logspace(-2, 0, 1000)
    y = (x.sum(1) + 3 * torch.randn(len(x))).sign()
    problem = Logistic((x[:10_000], y[:10_000]), (x[10_000:], y[10_000:]), (1000,), 0.0)
    theta = torch.zeros(1000, dtype=torch.float64, requires_grad=True)

    def inner(w: Tensor, theta: Tensor) -> Tensor:
        return problem.losses(w, *problem.train).sum() + (theta.exp() * w.square()).sum() / 2

    solution = deq.minimize(inner, 0 * x[0], (theta,), solver=deq.LBFGS(max_steps=2000)).value
    (exact,), solution = torch.autograd.grad(problem.outer(solution), theta), solution.detach()

    def ours() -> Tensor:
        backward = deq.Implicit(deq.CG(max_steps=steps, tol=0), max_order=1)
        options: Any = {"solver": deq.LBFGS(max_steps=0), "backward": backward, "batched": False}
        w = deq.minimize(inner, solution, (theta,), **options).value
        return torch.autograd.grad(problem.outer(w), theta)[0]

    solve = torchopt.linear_solve.solve_cg(maxiter=steps, rtol=0, atol=0)

    @torchopt.diff.implicit.custom_root(torch.func.grad(inner), argnums=1, solve=solve)
    def solved(w: Tensor, theta: Tensor) -> Tensor:
        return w.clone()

    def theirs() -> Tensor:
        return torch.autograd.grad(problem.outer(solved(solution, theta)), theta)[0]

    runs = {"shine-deq": ours, "torchopt": theirs}
    times = interleave({name: partial(timed, run) for name, run in runs.items()}, rounds)
    rows = [
        [
            name,
            f"{statistics.median(times[name]):.3f}",
            ratio(times[name], times["shine-deq"]),
            f"{(run() - exact).norm() / exact.norm():.2e}",
        ]
        for name, run in runs.items()
    ]
    header = ["library", "seconds", "time against ours", "relative error"]
    return f"synthetic dense 10,000 × 1,000, {steps} CG steps\n\n{table(header, rows)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--fashion", type=Path)
    parser.add_argument("--hypergradient", action="store_true")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    print(machine())
    if args.hypergradient:
        print(hypergradient(args.rounds))
    elif args.fashion:
        print("Fashion-MNIST, 10,000 images;", race(fashion(args.fashion), args.rounds))
    else:
        print("synthetic sparse 17,000 × 130,000;", race(synthetic(), args.rounds))


if __name__ == "__main__":
    main()
