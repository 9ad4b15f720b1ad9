"""Perfect mazes, in which exactly one path joins any two cells."""

import random

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

MOVES = ((-1, 0), (1, 0), (0, -1), (0, 1))  # up, down, left, right


def make_maze(size: int, seed: str) -> tuple[Tensor, Tensor]:
    """A maze as `(size, size, 5)`, and which of its cells lie on the path.

    A cell's first four numbers say whether each of `MOVES` is open, and the last marks the ends.
    The maze is dug by depth-first search, which gives long and winding paths.
    """
    draw = random.Random(seed)
    cells = [(row, column) for row in range(size) for column in range(size)]
    grid = {cell: [0.0] * 5 for cell in cells}
    root = draw.choice(cells)
    parents, trail = {root: root}, [root]
    while trail:
        row, column = here = trail[-1]
        ways = [(way, (row + down, column + right)) for way, (down, right) in enumerate(MOVES)]
        if ways := [(way, cell) for way, cell in ways if cell in grid and cell not in parents]:
            way, there = draw.choice(ways)
            grid[here][way] = grid[there][way ^ 1] = 1.0
            parents[there] = here
            trail.append(there)
        else:
            trail.pop()
    lines = [[end] for end in draw.sample(cells, 2)]
    for line in lines:
        grid[line[0]][4] = 1.0
        while line[-1] != root:
            line.append(parents[line[-1]])
    first, second = map(set, lines)
    path = (first ^ second) | {next(cell for cell in lines[0] if cell in second)}
    maze = torch.tensor([grid[cell] for cell in cells]).view(size, size, 5)
    return maze, torch.tensor([cell in path for cell in cells]).long().view(size, size)


class MazeSet(Dataset):
    """Each maze follows from the split's name and its number, so none is stored."""

    def __init__(self, split: str, size: int, count: int) -> None:
        self.split, self.size, self.count = split, size, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        maze, path = make_maze(self.size, f"{self.split} {self.size} {index}")
        return {"maze": maze, "target": path}


class Mazes(pl.LightningDataModule):
    def __init__(
        self,
        batch_size: int = 64,
        size: int = 7,
        test_sizes: tuple[int, ...] = (7, 10, 14, 21, 28),
        held_out: int = 200,
    ) -> None:
        super().__init__()
        self.batch_size, self.size = batch_size, size
        self.test_sizes, self.held_out = test_sizes, held_out

    def train_dataloader(self) -> DataLoader:
        return DataLoader(MazeSet("train", self.size, 1_000_000), self.batch_size, drop_last=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(MazeSet("val", self.size, self.held_out), self.batch_size)

    def test_dataloader(self) -> dict[str, DataLoader]:
        sets = (MazeSet("test", size, self.held_out) for size in self.test_sizes)
        return {str(each.size): DataLoader(each, self.batch_size) for each in sets}
