"""A user's own data modules and looped models, for configs to name."""

import os
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils import data

import deq
from tests.training.own import Cell


class Points(data.Dataset):
    """Noisy points around three corners. `rng` makes the noise come from a generator of its own."""

    def __init__(self, count, form="dict", noise=0.0, rng=None):
        self.count, self.form, self.noise, self.rng = count, form, noise, rng

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        noise = (self.rng or np.random).normal(size=4) * self.noise
        x = torch.tensor(np.eye(4)[index % 3] + noise + np.cos(index) / 4, dtype=torch.float32)
        if self.form == "dict":
            return {"x": x, "scale": torch.tensor(2.0), "name": f"#{index}", "label": index % 3}
        return x, torch.tensor(2.0), index % 3


class Endless:
    """A loader that is no DataLoader, and gives each rank its share."""

    def __init__(self, size, rank):
        self.size, self.place = size, 1000 * rank

    def __iter__(self):
        while True:
            self.place += self.size
            points = Points(0, noise=0.1)
            yield data.default_collate([points[self.place - at] for at in range(self.size)])


class Resumable(Endless):
    def state_dict(self):
        return {"place": self.place}

    def load_state_dict(self, state):
        self.place = state["place"]


class Corners(pl.LightningDataModule):
    num_classes = 3

    def __init__(self, batch_size, kind="dict", num_workers=0, noise=0.1):
        super().__init__()
        self.size, self.kind, self.workers, self.noise = batch_size, kind, num_workers, noise

    def prepare_data(self):
        with Path("prepared").open("a") as file:
            print(os.getpid(), file=file)

    def setup(self, stage):
        assert Path("prepared").exists()
        rng = np.random.default_rng() if self.kind == "unseeded" else None
        form = "tuple" if self.kind == "tuple" else "dict"
        self.points, _ = data.random_split(Points(50, form, self.noise, rng), [40, 10])

    def train_dataloader(self):
        if self.kind in ("endless", "resumable"):
            return (Endless if self.kind == "endless" else Resumable)(
                self.size, self.trainer.global_rank
            )
        order = {"shuffle": True}
        if self.kind == "weighted":
            order = {"sampler": data.WeightedRandomSampler(range(40), 40)}
        return data.DataLoader(self.points, self.size, num_workers=self.workers, **order)

    def val_dataloader(self):
        stream = [data.default_collate([Points(3)[at]]) for at in range(3)]
        return {"near": data.DataLoader(Points(9), self.size), "listed": stream}


class WholeBatches(Corners):
    def val_dataloader(self):
        return data.DataLoader(Points(70), self.size, drop_last=True)


class Hooked(Corners):
    """It augments on the device, and keeps a running mean."""

    mean = 0.0

    def on_after_batch_transfer(self, batch, index):
        if self.trainer.training:
            self.mean = 0.9 * self.mean + 0.1 * float(batch["x"].mean())
            batch["x"] = batch["x"] + 0.1 * torch.randn_like(batch["x"])
        return batch | {"x": batch["x"] - self.mean}

    def state_dict(self):
        return {"mean": self.mean}

    def load_state_dict(self, state):
        self.mean = state["mean"]


class Divided(Corners):
    """It gives each rank its own share for validation."""

    def val_dataloader(self):
        share = range(self.trainer.global_rank, 9, self.trainer.world_size)
        return data.DataLoader(data.Subset(Points(9), share), self.size)


class Net(nn.Module):
    def __init__(self, num_classes=3):
        super().__init__()
        self.inject, self.head = nn.LazyLinear(6), nn.Linear(6, num_classes)
        self.layer = deq.DEQ(Cell(6), deq.Picard(max_steps=3, tol=0.03), deq.JacobianFree())

    def forward(self, x, scale):
        return self.head(self.layer(self.inject(x * scale[:, None])))
