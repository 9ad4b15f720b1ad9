"""Data hyper-cleaning (Fang et al., 2025, section 4.3): learn a weight for each training label.

Half of the labels are replaced by wrong ones, and a small clean set tells which to trust. It runs
on digits, or on Fashion-MNIST.
"""

import argparse
from pathlib import Path

import torch
from common import accuracy, digits, fashion_mnist, plot, split
from sklearn.metrics import f1_score
from torch import Tensor
from torch.nn.functional import cross_entropy, linear

import deq


def main(fashion: Path | None = None, steps: int = 20) -> dict[str, float]:
    torch.manual_seed(0)
    if fashion:
        train, val, _ = split(*fashion_mnist(fashion), 50_000, 5_000)
        test = fashion_mnist(fashion, train=False)
    else:
        train, val, test = digits(1000, 300)
    centre = train[0].mean(0)  # centred features make the inner problem far easier
    (x, y), (x_val, y_val), (x_test, y_test) = ((x - centre, y) for x, y in (train, val, test))
    wrong = torch.rand(len(y)) < 0.5
    y = torch.where(wrong, (y + torch.randint_like(y, 1, 10)) % 10, y)

    def inner(w: tuple[Tensor, Tensor], trust: Tensor) -> Tensor:
        losses = cross_entropy(linear(x, *w), y, reduction="none")
        return (trust * losses).mean() + 1e-3 * sum(part.square().sum() for part in w) / 2

    trust, scores = torch.full((len(y),), 0.5), []
    history = deq.bilevel.optimize(
        inner,
        lambda w, _: cross_entropy(linear(x_val, *w), y_val),
        (torch.zeros(10, x.shape[1]), torch.zeros(10)),
        trust,
        optimizer=torch.optim.Adam([trust], lr=0.1),
        steps=steps,
        solver=deq.LBFGS(max_steps=12, tol=1e-3),
        backward=deq.SHINE(refine=deq.CG(max_steps=3, tol=0)),
        bounds=(0, 1),
        callback=lambda history: scores.append(accuracy(linear(x_test, *history.value), y_test)),
    )
    curves = {"SHINE, refined by CG": (history.seconds, scores)}
    plot("hyper_cleaning", curves, xlabel="seconds", ylabel="test accuracy")
    return {
        "accuracy before": scores[0],
        "accuracy after": scores[-1],
        "F1 of finding the wrong labels": f1_score(wrong, trust.detach() < 0.5),
        "seconds": history.seconds[-1],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion", type=Path, help="a folder with Fashion-MNIST's IDX files")
    parser.add_argument("--steps", type=int, default=20)
    for name, figure in main(**vars(parser.parse_args())).items():
        print(f"{name}: {figure:.4f}")
