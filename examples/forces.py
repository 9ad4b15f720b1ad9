"""A loss on input gradients: learn an energy from forces alone, which needs second derivatives."""

import torch
from classifier import Cell
from common import fit
from torch import Tensor, nn

import deq


def main() -> float:
    cell = Cell(24)
    energy = nn.Sequential(
        nn.Linear(2, 24), deq.DEQ(cell, backward=deq.Implicit()), nn.Linear(24, 1)
    )

    def error() -> Tensor:
        x = (2 * torch.rand(64, 2) - 1).requires_grad_()
        (slope,) = torch.autograd.grad(energy(x).sum(), x, create_graph=True)
        true = 2 * x.detach()  # of a spring
        return (slope - true).square().mean() / true.square().mean()

    fit(energy, error, 60, 3e-2, lambda: deq.project_spectral_(cell.linear, 0.7))
    return error().item()


if __name__ == "__main__":
    print(f"relative squared error of the forces {main():.3f}")
