"""The command's data, as a LightningDataModule."""

from __future__ import annotations

import dataclasses
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from deq._core.advice import log_warning
from deq._core.checks import nearest
from deq.config.schema import Config, DataConfig, TrainerConfig
from deq.config.values import normalize, to_config
from deq.data.dataset import BatchDataset, MaskDataset, evaluation_batch
from deq.data.found import some
from deq.data.images import Preprocess, build_transform
from deq.data.loader import load_batches
from deq.data.sampler import BatchIndices, evaluation_sampler
from deq.data.splits import Splits, open_evaluation, open_splits
from deq.data.streams import IndexedStream
from deq.training.collectives import gather_objects, is_in_step, world_size
from deq.training.errors import RunError, record_unreadable
from deq.training.feed import Feed
from deq.training.plan import Plan
from deq.training.saved_runs import known_classes, unnamed_class_count

log = logging.getLogger(__name__)

_SHARE_EVERY = 200
"""The ranks compare their unreadable images after this many batches, since that makes them wait."""
_ELSEWHERE = {
    "mixup": "ClassificationTask(mixup=)",
    "cutmix": "ClassificationTask(cutmix=)",
    "class_path": "that class itself",
    "device_batch_size": "Trainer(accumulate_grad_batches=)",
}


class DataModule(pl.LightningDataModule):
    """Labelled images in any form that `deq-train` reads, as `(images, labels)` batches.

    For segmentation the labels are masks, where −100 marks the pixels that don't count.
    The images are normalised, and on the trainer's device. The batches are split between the
    ranks, and validation counts each image once. The loaders also work without a trainer.

    Args:
        root: The data's folder. Default: scikit-learn's digits.
        seed: For the order of the images and their augmentation.
        class_names: The data's classes, in the order that the labels are to have.
        **settings: Any other `data.` keys of `deq-train`, such as `image_size=224`. As there,
            `batch_size` is the batch over all devices.

    Examples:
        >>> from deq.training import DataModule
        >>> data = DataModule(batch_size=16)
        >>> images, labels = next(iter(data.train_dataloader()))
        >>> tuple(images.shape), data.num_classes
        ((16, 1, 8, 8), 10)
    """

    def __init__(
        self,
        root: str | os.PathLike[str] | None = None,
        *,
        seed: int = 0,
        class_names: Sequence[str] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        known = [field.name for field in dataclasses.fields(DataConfig)]
        values: dict[str, Any] = {"seed": seed}
        for name, value in (settings | {"root": root}).items():
            if name not in known:
                raise TypeError(f"unknown setting {name}; did you mean {nearest(name, known)}?")
            if name in _ELSEWHERE and value:
                raise ValueError(f"{name} is not done by the data; use {_ELSEWHERE[name]}")
            value = os.fspath(value) if isinstance(value, os.PathLike) else value
            values[f"data.{name}"] = normalize(f"data.{name}", value)
        self.config = to_config(values)
        self.unreadable: list[str] = []
        self._met: list[str] = []
        self._epoch = self._batches = 0
        self._order = None if class_names is None else [str(name) for name in class_names]

    _order: list[str] | None = None  # Older pickles lack it.

    def _open(self) -> Splits:
        splits = open_splits(self.config, [self._order] if self._order else [])
        if self._order not in (None, splits.class_names):
            raise ValueError(
                f"class_names must hold the data's classes: {some(splits.class_names, 8)}"
            )
        if self._order is None and splits.earlier.class_names:
            log_warning(
                "The classes are called by numbers, and are in the order 0, 1, 2. A model that an "
                "earlier release trained on them has 0, 1, 10. Pass class_names= to say which",
                "the-classes-are-in-doubt",
            )
        return splits

    @cached_property
    def _splits(self) -> Splits:
        splits = self._open()
        self._given, self.config = self.config, splits.config
        log.info("%s", splits.report)
        record_unreadable(self.unreadable, splits.unreadable, self.config.data.max_unreadable)
        return splits

    @property
    def class_names(self) -> list[str]:
        """The name for each label."""
        return self._splits.class_names

    @property
    def num_classes(self) -> int:
        """How many classes there are."""
        return len(self.class_names)

    @property
    def class_counts(self) -> Tensor:
        """How many training images each class has, or with masks how many pixels."""
        if isinstance(data := self._splits.train, MaskDataset):
            return torch.from_numpy(data.reader.class_pixels).long()
        return torch.from_numpy(data.reader.labels).bincount(minlength=self.num_classes)

    @property
    def transform(self) -> Preprocess:
        """What turns an image file into a model's input, as in validation."""
        _ = self._splits  # It fills in the size and the channels.
        return build_transform(self.config.to_dict())

    def train_dataloader(self) -> Batches:
        """The training batches, in a new order each epoch."""
        return Batches(self, self._splits.train, self._training_indices)

    def val_dataloader(self) -> Batches:
        """The validation batches."""
        return Batches(self, self._splits.val, partial(self._each_once, self._splits.val))

    def test_dataloader(self) -> Batches:
        """The batches of the split called `test`."""
        classes = self.class_names  # This settles the config too.
        data, _ = open_evaluation(self.config, classes, None, "test")
        self._met += getattr(data.reader, "unreadable", [])
        return Batches(self, data, partial(self._each_once, data))

    def _plan(self) -> Plan:
        images, endless = len(self._splits.train.reader), TrainerConfig(max_epochs=2**40)
        config = Config(self.config.seed, data=self.config.data, trainer=endless)
        return Plan(config, images, self._ranks[1])

    @property
    def _ranks(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _training_indices(self, begin: bool) -> list[BatchIndices]:
        plan, epoch = self._plan(), self.trainer.current_epoch if self.trainer else self._epoch
        self._epoch += begin
        return plan.training_sampler(epoch * plan.epoch_steps, self._ranks[0])

    def _each_once(self, data: BatchDataset, begin: bool) -> list[BatchIndices]:
        count, size = len(data.reader), evaluation_batch(data, self._plan().device_batch)
        return evaluation_sampler(count, size, *self._ranks)[
            : self.config.trainer.limit_val_batches
        ]

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if is_in_step():  # Lightning calls this on all ranks together, but rounds don't.
            self._batches += 1
            if self._batches % _SHARE_EVERY == 0:
                self.share_unreadable()
        return batch

    def teardown(self, stage: str) -> None:
        self.share_unreadable()

    def share_unreadable(self) -> None:
        """Add the images that any rank failed to read to `unreadable`. All ranks must call it."""
        self._record([name for names in gather_objects(self._met) for name in names])

    def _record(self, names: list[str]) -> None:
        self._met = []
        record_unreadable(self.unreadable, names, self.config.data.max_unreadable)

    def state_dict(self) -> dict[str, Any]:
        return {"unreadable": list(self.unreadable), "class_names": self.class_names}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._load_unreadable(state_dict)
        order = state_dict.get("class_names") or self._splits.earlier.class_names
        if order and order != self.class_names and sorted(order) == sorted(self.class_names):
            self._order, self.config = order, self._given
            del self._splits

    def _load_unreadable(self, state_dict: dict[str, Any]) -> None:
        self.unreadable = list(dict.fromkeys([*state_dict["unreadable"], *self.unreadable]))


class Batches:
    """One split's loader. It is not a `DataLoader`, so Lightning doesn't replace its sampler."""

    def __init__(
        self, owner: DataModule, data: BatchDataset, indices: Callable[[bool], list[BatchIndices]]
    ) -> None:
        self._owner, self._data, self._indices = owner, data, indices
        self._length = len(indices(False))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        owner, transform = self._owner, self._owner.transform
        device = owner.trainer.strategy.root_device if owner.trainer else torch.device("cpu")
        workers, pin = owner.config.data.workers, device.type == "cuda"
        indices = self._indices(True)
        for wanted, batch in zip(indices, load_batches(self._data, indices, workers, pin)):
            images, labels = (part.to(device, non_blocking=pin) for part in batch.labelled())
            if batch.unreadable:
                is_short = wanted.seeds is not None and len(images) < len(wanted.indices)
                _check_still_there(owner.config.data, is_short, batch.unreadable[-1])
            owner._met += batch.unreadable
            if owner.trainer is None or world_size() == 1:
                owner._record(owner._met)
            yield transform.normalize(images), labels


def _check_still_there(data: DataConfig, is_short: bool, failure: str) -> None:
    """Tell data that has gone from an image that is damaged. A training batch `is_short` only if
    no image could be read in place of one that failed."""
    try:
        is_there = data.root is None or bool(os.listdir(data.root))
    except OSError:
        is_there = False
    if not is_there:
        raise RunError(f"the data in {data.root} has gone; mount or restore it")
    if is_short:
        raise RunError(
            f"more than {data.max_unreadable} images in a row are unreadable, such as {failure}; "
            "restore or repair them, or raise data.max_unreadable"
        )


class RunDataModule(DataModule):
    """The data of a run, which may begin in the middle of an epoch."""

    def __init__(self, config: Config, world: int) -> None:
        super().__init__()
        self.config = config
        images = len(self._splits.train.reader)
        self.plan = Plan(self.config, images, world)
        self.fingerprint = self._splits.fingerprint()
        stream = IndexedStream(self.plan.epoch_steps * self.plan.accumulate, self._load)
        self.feed = Feed(stream, self.plan) if config.deq.rounds > 1 else None

    def _load(self, epoch: int, first: int, count: int) -> Batches:
        indices = self.plan.epoch_sampler(epoch, self._ranks[0])[first : first + count]
        return Batches(self, self._splits.train, lambda _: indices)

    def train_dataloader(self) -> Any:
        return (
            super().train_dataloader() if self.feed is None else self.feed.for_epoch(self.trainer)
        )

    def try_out(self, model: torch.nn.Module, task: Any) -> None:
        """Call the model once, on the CPU."""
        model(torch.zeros(2, len(self.transform.mean), self.transform.size, self.transform.size))

    def _open(self) -> Splits:
        return open_splits(
            self.config, known_classes(self.config.run), unnamed_class_count(self.config)
        )

    def identity(self, as_earlier: bool = False) -> dict[str, int]:
        """What must be the same when the run resumes, or what earlier releases made of that."""
        return self._splits.identity(as_earlier)

    def state_dict(self) -> dict[str, Any]:
        return {"unreadable": list(self.unreadable)}  # The checkpoint has the classes elsewhere.

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._load_unreadable(state_dict)

    def _plan(self) -> Plan:
        return self.plan

    def _training_indices(self, begin: bool) -> list[BatchIndices]:
        assert self.trainer is not None
        step = min(self.trainer.global_step, self.plan.steps - 1)
        return self.plan.training_sampler(step, self.trainer.global_rank)
