"""Data, a training loop and plots for the examples."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn

Split = tuple[Tensor, Tensor]


def split(x: Tensor, y: Tensor, *sizes: int) -> list[Split]:
    """Shuffle, and cut into parts of the given sizes and one for the rest."""
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    return [(x[part], y[part]) for part in order.split([*sizes, len(y) - sum(sizes)])]


def digits(*sizes: int) -> list[Split]:
    """scikit-learn's digits as rows of 64 pixels; by default 1,200 to train, the rest to test."""
    x, y = load_digits(return_X_y=True)
    return split(torch.tensor(x / 16).float(), torch.tensor(y), *(sizes or [1200]))


def fashion_mnist(root: Path, train: bool = True) -> Split:
    """Fashion-MNIST as rows of 784 pixels, from its IDX files or torchvision's folder."""
    from deq.data.readers.torchvision_sets import torchvision_set

    data, _ = torchvision_set("fashion_mnist", root, train)
    return torch.from_numpy(data.images).flatten(1) / 255, torch.from_numpy(data.labels)


def accuracy(logits: Tensor, labels: Tensor) -> float:
    return (logits.argmax(-1) == labels).float().mean().item()


def fit(
    model: nn.Module,
    loss: Callable[[], Tensor],
    steps: int,
    lr: float = 1e-2,
    after_step: Callable[[], None] = lambda: None,
) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        after_step()


def plot(
    name: str, curves: Mapping[str, tuple[Sequence[float], Sequence[float]]], **axes: object
) -> None:
    """Write `plots/<name>.png`, with a line for each curve."""
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    panel = figure.subplots()
    for label, (x, y) in curves.items():
        panel.plot(x, y, label=label)
    panel.set(**axes)
    panel.legend()
    Path("plots").mkdir(exist_ok=True)
    figure.savefig(f"plots/{name}.png", dpi=110)
    print(f"plot: plots/{name}.png")
