"""Tune the ℓ2 penalty of logistic regression, and then one penalty for each feature.

It runs on breast cancer, or on the SHINE paper's sparse sets if you have them.
"""

import argparse
from itertools import accumulate
from time import perf_counter
from typing import Any

import numpy as np
import torch
from common import plot
from sklearn import datasets
from torch import Tensor
from torch.nn.functional import softplus

import deq

BOUNDS = (-12.0, 6.0)


class Problem:
    """The inner and outer loss, with a third of the rows held out. `θ` is the log-penalty."""

    def __init__(self, x: Any, positive: np.ndarray) -> None:
        held = np.random.default_rng(0).random(len(positive)) < 1 / 3
        convert = torch.tensor if isinstance(x, np.ndarray) else deq.bilevel.SparseMatrix
        self.train, self.val = (
            (convert(x[rows], dtype=torch.float64), torch.tensor(2.0 * positive[rows] - 1))
            for rows in (~held, held)
        )
        self.w0 = torch.zeros(x.shape[1], dtype=torch.float64)

    def inner(self, w: Tensor, theta: Tensor) -> Tensor:
        x, y = self.train
        return softplus(-y * (x @ w)).sum() + (theta.exp() * w.square()).sum() / 2

    def outer(self, w: Tensor, theta: Tensor) -> Tensor:
        x, y = self.val
        return softplus(-y * (x @ w)).mean()

    def tune(self, theta: Tensor, **options: Any) -> tuple[list[float], list[float]]:
        history = deq.bilevel.optimize(
            self.inner, self.outer, self.w0, theta, steps=20, bounds=BOUNDS, **options
        )
        return history.seconds, list(accumulate(history.loss, min))

    def search(self, candidates: Tensor) -> tuple[list[float], list[float]]:
        start, seconds, losses = perf_counter(), [], []
        for theta in candidates:
            w = deq.minimize(self.inner, self.w0, (theta,), solver=deq.LBFGS(tol=1e-5)).value
            losses.append(self.outer(w, theta).item())
            seconds.append(perf_counter() - start)
        return seconds, list(accumulate(losses, min))


def load(newsgroups: bool, svmlight: str | None) -> Problem:
    if newsgroups:
        x, y = datasets.fetch_20newsgroups_vectorized(subset="all", return_X_y=True)
        return Problem(x, y < 10)
    if svmlight:
        x, y = datasets.load_svmlight_file(svmlight)
        return Problem(x, y == y.max())
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return Problem((x - x.mean(0)) / x.std(0), y == 1)


def main(newsgroups: bool = False, svmlight: str | None = None) -> dict[str, float]:
    problem = load(newsgroups, svmlight)
    start = torch.tensor(4.0, dtype=torch.float64)
    curves = {
        "HOAG with CG": problem.tune(start.clone()),
        "SHINE": problem.tune(start.clone(), backward=deq.SHINE()),
        "qNBO": problem.tune(start.clone(), backward=deq.QNBO(steps=6)),
        "HOAG, a penalty for each feature": problem.tune(start + problem.w0),
        "grid search": problem.search(torch.linspace(*BOUNDS, 10)),
        "random search": problem.search(torch.empty(10).uniform_(*BOUNDS)),
    }
    plot(
        "logistic_regression", curves, xlabel="seconds", ylabel="best validation loss", yscale="log"
    )
    return {name: losses[-1] for name, (_, losses) in curves.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--newsgroups", action="store_true", help="scikit-learn downloads it once")
    parser.add_argument("--svmlight", help="a file with two classes, such as real-sim")
    for name, loss in main(**vars(parser.parse_args())).items():
        print(f"{name}: validation loss {loss:.4f}")
