"""Three networks of one block, which mark a maze's path, and the task that scores them."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad, rms_norm
from torchmetrics import MeanMetric

import deq
from deq.training import Task


class Block(nn.Module):
    """Each cell updates its state from those of the neighbours that no wall hides."""

    def __init__(self, width: int, noise: float) -> None:
        super().__init__()
        self.noise = noise
        self.own, self.near = nn.Linear(width, 2 * width), nn.Linear(width, 2 * width, bias=False)
        self.out = nn.Linear(2 * width, width)

    def forward(self, z: Tensor, x: Tensor, maze: Tensor) -> Tensor:
        if not (self.training and self.noise):
            return self._update(z, x, maze)
        # Noise wipes out faint signals, which would fade in a long corridor. And some cells pause,
        # so that a signal may come late, as it does in a large maze.
        new = self._update(z + self.noise * torch.randn_like(z), x, maze)
        pauses = torch.rand_like(z[..., :1]) < 0.8 * torch.rand_like(z[:, :1, :1, :1])
        return z.where(pauses, new)

    def _update(self, z: Tensor, x: Tensor, maze: Tensor) -> Tensor:
        padded = pad(z, (0, 0, 1, 1, 1, 1))
        sides = padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]
        near = sides[0] * maze[..., :1]
        for way in (1, 2, 3):
            near = near.addcmul(sides[way], maze[..., way : way + 1])
        return rms_norm(z + self.out((self.own(z) + self.near(near) + x).relu()), z.shape[-1:])


class Stack(nn.Module):
    """`depth` blocks, each with weights of its own."""

    def __init__(self, width: int = 16, noise: float = 0.3, depth: int = 24) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(2, 2 * width), nn.Linear(width, 2)
        self.blocks = nn.ModuleList(Block(width, noise) for _ in range(depth))

    def start(self, maze: Tensor) -> tuple[Tensor, Tensor]:
        """A state of zeros, and each cell's input: its openings, and whether it is an end."""
        x = self.embed(torch.stack([maze[..., :4].sum(-1) - 2, maze[..., 4]], -1))
        return maze.new_zeros(*maze.shape[:3], self.head.in_features), x

    def forward(self, maze: Tensor) -> Tensor:
        z, x = self.start(maze)
        for block in self.blocks:
            z = block(z, x, maze)
        return self.head(z)


class Looped(Stack):
    """One block, repeated until the state stops changing."""

    def __init__(self, width: int = 16, noise: float = 0.3) -> None:
        super().__init__(width, noise, depth=0)
        self.deq = deq.DEQ(Block(width, noise), drop_converged=True)

    def forward(self, maze: Tensor) -> Tensor:
        z, x = self.start(maze)
        return self.head(self.deq(x, maze, z0=z))


class Solved(MeanMetric):
    """The share of mazes in which every cell is right."""

    higher_is_better = True

    def update(self, logits: Tensor, path: Tensor) -> None:
        super().update((logits.argmax(-1) == path).flatten(1).all(1).float())


class FindPath(Task):
    def __init__(self) -> None:
        super().__init__(metrics={"solved": Solved(nan_strategy="disable")}, monitor="solved")

    def loss(self, output: Tensor, target: Tensor) -> Tensor:
        return cross_entropy(output.flatten(0, 2), target.flatten())
