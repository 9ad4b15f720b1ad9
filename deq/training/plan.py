"""How a config's batch, epochs and warm-up fall on this data and this many devices."""

from __future__ import annotations

import math
from typing import Any

from deq.config.schema import Config, TrainerConfig
from deq.data.sampler import BatchIndices, shuffle
from deq.data.seeds import seed_of


class Plan:
    """The run in optimiser steps. `notes` say where it departs from the config."""

    def __init__(self, config: Config, images: int, world: int = 1) -> None:
        data, trainer = config.data, config.trainer
        self.seed, self.images, self.world = config.seed, images, world
        self.notes: list[str] = []
        self.device_batch, self.accumulate = device_share(config, world, images)
        self.batch = self.device_batch * self.accumulate * world
        if self.batch > images:
            raise ValueError(f"{images} training images are too few for a batch of {self.batch}")
        if self.batch != data.batch_size:
            self.notes.append(
                f"The batch is {self.batch}, not {data.batch_size}, to suit {images} images on "
                f"{world} device(s) in {self.accumulate} part(s). The learning rate is unchanged."
            )
        if self.device_batch > (data.device_batch_size or self.device_batch):
            self.notes.append(
                f"trainer.accumulate_grad_batches puts {self.device_batch} images on a device, "
                "more than data.device_batch_size."
            )
        if (data.mixup or data.cutmix) and self.device_batch % 2:
            raise ValueError(f"mixup needs an even batch on each device, not {self.device_batch}")
        self.epoch_steps, self.steps = _length(trainer, images, self.batch)
        self.epochs = math.ceil(self.steps / self.epoch_steps)
        self.warmup = min(config.deq.warmup_steps, math.ceil(config.deq.warmup_share * self.steps))
        if self.warmup < config.deq.warmup_steps:
            self.notes.append(
                f"The warm-up is {self.warmup} steps, not {config.deq.warmup_steps}, since this "
                f"run has only {self.steps}."
            )
        if self.steps < (trainer.max_steps or 0):
            self.notes.append(f"trainer.max_epochs ends the run before step {trainer.max_steps}.")
        if config.optim.min_lr > config.optim.lr:
            self.notes.append("optim.min_lr is above optim.lr, so the learning rate will rise.")
        if config.optim.lr_warmup_steps > self.steps // 2:
            self.notes.append(
                f"The learning rate rises for {self.steps // 2} steps, half of the run, not for "
                f"{config.optim.lr_warmup_steps}."
            )

    def training_sampler(self, step: int, rank: int) -> list[BatchIndices]:
        """This rank's batches from `step` to the end of its epoch."""
        epoch, first = divmod(step, self.epoch_steps)
        last = min(self.epoch_steps, self.steps - epoch * self.epoch_steps)
        return self.epoch_sampler(epoch, rank)[first * self.accumulate : last * self.accumulate]

    def epoch_sampler(self, epoch: int, rank: int) -> list[BatchIndices]:
        """This rank's batches in a whole epoch."""
        order, seeds = shuffle(self.images, self.seed, epoch)
        size = self.device_batch
        starts = range(rank * size, self.epoch_steps * self.batch, self.world * size)
        return [BatchIndices(order[at : at + size], seeds[at : at + size]) for at in starts]

    def step_seed(self, step: int, part: int, rank: int) -> int:
        """The seed for the dropout and mixup of one batch."""
        return seed_of(self.seed, step, part, rank, 1)

    def __str__(self) -> str:
        return (
            f"{self.steps} steps in {self.epochs} epoch(s), the first {self.warmup} unrolled; "
            f"batch {self.batch} = {self.world} device(s) × {self.accumulate} part(s) × "
            f"{self.device_batch}"
        )


def device_share(config: Config, world: int, images: int = 2**62) -> tuple[int, int]:
    """The samples on a device at once, and how many such parts make its share of a step."""
    share = max(min(round(config.data.batch_size / world), images // world), 1)
    parts = config.trainer.accumulate_grad_batches or _parts(share, config.data.device_batch_size)
    return max(share // parts, 1), parts


def _length(trainer: TrainerConfig, images: int, batch: int) -> tuple[int, int]:
    """The steps of an epoch, and of the run."""
    epoch = min(images // batch, trainer.limit_train_batches or images)
    steps = epoch * trainer.max_epochs
    return epoch, min(steps, trainer.max_steps or steps)


def planned_steps(checkpoint: dict[str, Any]) -> int:
    """The length of a checkpoint's run."""
    training = checkpoint["training"]
    if "steps" in training:
        return training["steps"]
    trainer = Config.from_dict(checkpoint["config"]).trainer  # Earlier releases didn't save it.
    return _length(trainer, training["data"]["training"], training["batch"])[1]


def has_finished(checkpoint: dict[str, Any]) -> bool:
    """Whether a checkpoint's run has reached its end, or a callback's, and validated there."""
    progress, callbacks = (checkpoint["training"][key] for key in ("progress", "callbacks"))
    stopped = any(state.get("stopped_epoch") for state in callbacks.values())
    at_end = (
        stopped
        or checkpoint["training"].get("ended")
        or progress["step"] >= planned_steps(checkpoint)
    )
    return at_end and progress["validated_step"] == progress["step"]


def _parts(share: int, most: int | None) -> int:
    """The fewest equal parts of `share` that are no larger than `most`, or nearly equal ones if
    those would be tiny."""
    fewest = math.ceil(share / (most or share))
    return next((n for n in range(fewest, 2 * fewest) if share % n == 0), fewest)
