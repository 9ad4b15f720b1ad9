"""A DEQ layer in a ten-line classifier."""

import torch
from common import digits
from torch import nn

import deq


class Cell(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, width)

    def forward(self, z: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return torch.tanh(self.linear(z) + x)


def main() -> float:
    (x, y), (x_test, y_test) = digits()
    layer = deq.DEQ(Cell(32), deq.Broyden(max_steps=12, tol=1e-3), deq.SHINE(fallback=1.8))
    model = nn.Sequential(nn.Linear(64, 32), layer, nn.Linear(32, 10))
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(60):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    return (model(x_test).argmax(1) == y_test).float().mean().item()


if __name__ == "__main__":
    print(f"held-out accuracy {main():.1%}")
