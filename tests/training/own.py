"""A user's own classes, for configs to name."""

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from torch import nn
from torchmetrics.classification import MulticlassAccuracy

import deq
from deq.training import Task


class Cell(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.linear = nn.Linear(width, width)

    def forward(self, z, x, gain=1.0):
        return torch.tanh(gain * self.linear(z) + x)


class Net(nn.Module):
    def __init__(self, num_classes=3, width=6, inputs=None, **layer):
        super().__init__()
        self.inject = nn.Linear(inputs, width) if inputs else nn.LazyLinear(width)
        self.layer = deq.DEQ(Cell(width), **layer)
        self.head = nn.Linear(width, num_classes)

    def readout(self, state):
        return self.head(state)

    def forward(self, x):
        return self.readout(self.layer(self.inject(x.flatten(1)), gain=0.9))


class Margin(Task):
    def __init__(self, num_classes):
        super().__init__(metrics={"recall": MulticlassAccuracy(num_classes)}, monitor="recall")

    def loss(self, output, target):
        return nn.functional.multi_margin_loss(output, target)


class Contrary(Margin):
    def forward(self, model, inputs):
        return -model(inputs)


class Counter(pl.Callback):
    batches = 0

    def on_train_batch_end(self, trainer, module, *_):
        self.batches += 1
        module.log("batches", float(self.batches))

    def state_dict(self):
        return {"batches": self.batches}

    def load_state_dict(self, state):
        self.batches = state["batches"]


class Stateful(pl.Callback):
    def state_dict(self):
        return {"itself": Stateful}


class Raising(pl.Callback):
    def __init__(self, hook, rank):
        setattr(self, hook, lambda trainer, *_, **__: 1 / (trainer.global_rank - rank))


class Failing(Logger):
    name, version = "failing", 0

    def fail(self, *_, **__):
        raise ConnectionError("the service is down")

    log_metrics = log_hyperparams = finalize = fail
