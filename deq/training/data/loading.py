"""Open the data that a config names, and load batches from it."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from deq.models.checkpoint import build_transform
from deq.options import nearest
from deq.training.config import Config, DataConfig
from deq.training.data import builtin, folders
from deq.training.data.batches import ArrayBatches, Batch, ImageBatches, Ticket
from deq.training.data.sources import Arrays, Source, decode

_NAMES = ("digits", "folder", *builtin.TORCHVISION)
_SMALL_IMAGE, _CACHE_BYTES = 64, 2**31

Batches = ArrayBatches | ImageBatches


@dataclass
class Splits:
    """The training and validation images."""

    train: Batches
    val: Batches
    class_names: list[str]

    @property
    def unreadable(self) -> list[str]:
        """The files that were left out when the images were decoded into memory."""
        sources = (self.train.source, self.val.source)
        return [name for s in sources if isinstance(s, Arrays) for name in s.unreadable]


def open_source(
    data: DataConfig, train: bool, class_names: Sequence[str] | None = None
) -> tuple[Source, list[str]]:
    """One split and its class names. Class folders are labelled by `class_names`, if given."""
    if data.name not in _NAMES:
        raise ValueError(
            f"unknown data.name {data.name}; did you mean {nearest(data.name, _NAMES)}?"
        )
    if data.root is None and data.name == "digits":
        return builtin.digits(train)
    if data.root is None and data.name == "folder":
        raise ValueError("these images are not built in; pass --data.root, with train/ and val/")
    root = Path(data.root or "data").expanduser()
    if data.name in builtin.TORCHVISION and not (root / "train").is_dir():
        if data.root is not None:  # so that a slip of the finger doesn't start a download
            folders.require_folder(root, "data.root")
        return builtin.torchvision_set(data.name, root, train)
    folders.require_folder(root, "data.root")
    split = root / ("train" if train else "val")
    folders.require_folder(split, "data.root must hold train/ and val/, but")
    return folders.scan(split, class_names)


def open_splits(config: Config) -> Splits:
    """Open both splits, and fill in the settings that were left to the data."""
    data = config.data
    train, names = open_source(data, True)
    val, _ = open_source(data, False, names)
    if data.num_classes not in (None, len(names)):
        raise ValueError(
            f"the data has {len(names)} classes, but the model is set to {data.num_classes}; "
            f"pass --data.num_classes {len(names)}, or check the folders"
        )
    if len(names) < 2:
        raise ValueError(f"the data has only the class {names[0]}; training needs two or more")
    size, channels = train.images.shape[2:] if isinstance(train, Arrays) else (32, 3)
    channels = len(data.mean or data.std or range(channels))
    if data.name != "digits" or data.root is not None:  # so that `validate` finds it from anywhere
        data.root = os.path.abspath(Path(data.root or "data").expanduser())
    data.num_classes, data.image_size = len(names), data.image_size or size
    data.mean, data.std = data.mean or (0.5,) * channels, data.std or (0.25,) * channels
    if len(data.mean) != len(data.std) or channels not in (1, 3):
        raise ValueError("data.mean and data.std must both have 1 value for grey, or 3 for colour")
    return Splits(batches(train, config, True), batches(val, config, False), names)


def batches(source: Source, config: Config, train: bool) -> Batches:
    """Hold small images in memory, unless they are to be augmented one by one."""
    data, transform = config.data, build_transform(config.to_dict())
    needed = len(source) * transform.size**2 * len(transform.mean)
    if transform.size > _SMALL_IMAGE or needed > _CACHE_BYTES:
        return ImageBatches(source, data, transform)
    if train and (data.randaugment or data.augment == "resized_crop"):
        return ImageBatches(source, data, transform)
    arrays = decode(source, transform)
    if not len(arrays):
        raise ValueError(f"no image could be read; the first is {arrays.unreadable[0]}")
    return ArrayBatches(arrays, data)


def evaluation_tickets(count: int, size: int, rank: int = 0, world: int = 1) -> list[Ticket]:
    """Each image once over all ranks, which are padded to the same number of batches."""
    indices = np.arange(count + -count % world)
    own = np.where(indices < count, indices, -1)[rank::world]
    return [Ticket(own[start : start + size]) for start in range(0, len(own), size)]


def loader(
    data: Batches, tickets: Iterable[Ticket], workers: int | None, pin: bool = False
) -> DataLoader[Batch]:
    """Load the batches for `tickets`, in order."""
    if isinstance(data, ArrayBatches):
        workers = 0
    elif workers is None:
        workers = min(cores(), 8)
    return DataLoader(
        data,
        batch_size=None,
        sampler=tickets,
        collate_fn=_unchanged,
        num_workers=workers,
        pin_memory=pin,
        worker_init_fn=_outlive_the_scheduler,
        generator=torch.Generator(),
    )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _unchanged(batch: Any) -> Any:
    return batch


def _outlive_the_scheduler(_: int) -> None:
    """A scheduler or terminal signals every process of a job. A loading process must last until
    the step is saved, so it obeys its parent alone."""
    if not hasattr(signal, "sigwaitinfo"):
        return
    parent = multiprocessing.parent_process()
    signals = {signal.SIGTERM, signal.SIGUSR1, signal.SIGINT}
    assert parent is not None
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)

    def wait() -> None:
        while signal.sigwaitinfo(signals).si_pid != parent.pid:
            pass
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
