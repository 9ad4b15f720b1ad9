"""The dense and convolutional equilibrium models of Grazzi et al. (2020), sections 3.2 and C.3.

Projecting the recurrent weight into the unit spectral ball makes the cell a contraction, so plain
iteration converges both forward and backward.
"""

import torch
from common import accuracy, digits, fit
from torch import nn

import deq


class Cell(nn.Module):
    def __init__(self, recurrent: nn.Module) -> None:
        super().__init__()
        self.recurrent = recurrent

    def forward(self, z: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return torch.tanh(self.recurrent(z) + x)


def train(
    before: nn.Module, recurrent: nn.Module, after: nn.Module, size: tuple[int, ...]
) -> float:
    (x, y), (x_test, y_test) = digits(600)
    iteration = deq.Picard(max_steps=20, tol=1e-3)
    layer = deq.DEQ(Cell(recurrent), iteration, deq.Implicit(iteration, max_order=1))
    model = nn.Sequential(before, layer, after)

    def project() -> None:
        deq.project_spectral_(recurrent, 0.999, input_size=size)

    project()
    fit(model, lambda: nn.functional.cross_entropy(model(x), y), 40, 3e-2, project)
    return accuracy(model(x_test), y_test)


def main() -> dict[str, float]:
    stem = nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 10, 3, padding=1), nn.MaxPool2d(2)
    )
    head = nn.Sequential(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(40, 10))
    return {
        "dense": train(nn.Linear(64, 100), nn.Linear(100, 100, bias=False), nn.Linear(100, 10), ()),
        "convolutional": train(stem, nn.Conv2d(10, 10, 3, padding=1, bias=False), head, (4, 4)),
    }


if __name__ == "__main__":
    for name, score in main().items():
        print(f"{name}: held-out accuracy {score:.1%}")
