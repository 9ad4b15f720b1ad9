"""Choose the readers for the data that a config names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deq._core.checks import nearest
from deq.config.schema import DataConfig
from deq.data.files import ending, require_folder
from deq.data.readers.base import Subset
from deq.data.readers.digits import digits
from deq.data.readers.layout import TEST, TRAIN, VALIDATION, Layout, Source, read_source
from deq.data.readers.listing import Listing, report
from deq.data.readers.torchvision_sets import (
    TORCHVISION,
    holds_other_data,
    holds_set,
    torchvision_set,
)
from deq.data.sampler import hold_out

_NAMES = ("digits", "folder", *TORCHVISION)


@dataclass
class Found:
    """Both splits, labelled by the same classes."""

    train: Listing
    val: Listing
    class_names: list[str]
    notes: list[str]

    def __str__(self) -> str:
        kinds = " and ".join(dict.fromkeys([self.train.kind, self.val.kind]))
        splits = [(len(split.reader), split.source) for split in (self.train, self.val)]
        passed_over = self.train.passed_over + self.val.passed_over
        return report(kinds, self.class_names, splits, passed_over, self.notes)


def find_splits(data: DataConfig) -> Found:
    """The training and validation images."""
    notes = []
    if _is_built_in(data):
        train, val = _built_in(data, True), _built_in(data, False)
    else:
        layout = Layout.of(Path(data.root or "data").expanduser())
        training, validation = _training_source(layout, data), _validation_source(layout, data)
        if validation is not None and _overlap(training, validation):
            raise ValueError(
                f"the validation images in {layout.root} are among the training images"
            )
        train, unused = read_source(training, data), layout.unused(training, validation)
        if validation is not None:
            val = read_source(validation, data)
        else:
            train, val = _hold_out(train, data)
            notes.append("There is no validation split. See data.val_share and data.split_seed.")
            if training != layout.root and layout.find(TEST) is not None:
                notes.append(
                    "The test split is unused; --data.val_split test would validate on it."
                )
        if folders := [f"{path.name}/" for path in unused if path.is_dir()]:
            notes.append(f"Not used: {', '.join(folders[:8])}")
        train.passed_over += Counter(ending(path.name) for path in unused if not path.is_dir())
    names = train.names
    if names is None:  # The last classes may be missing from a part of a numbered set.
        highest = max(int(split.reader.labels.max()) for split in (train, val) if not split.names)
        names = [str(label) for label in range(max(highest + 1, data.num_classes or 0))]
        if empty := len(names) - len(np.unique(train.reader.labels)):
            notes.append(f"{empty:,} of the class numbers from 0 on have no training image.")
    train.label_by(names)
    val.label_by(names)
    return Found(train, val, names, notes)


def find_validation(
    data: DataConfig, classes: Sequence[str] | None, root: str | None, split: str | None
) -> Listing:
    """The images to measure a trained model on: its run's own, or those of `root` or `split`."""
    own = root is None or Path(root).expanduser().resolve() == Path(data.root or "data").resolve()
    data = replace(data, root=root or data.root)
    if _is_built_in(data):
        if split not in (None, "train", *VALIDATION, *TEST):
            raise ValueError(f"{data.name} has no split {split}, only train and val")
        return _built_in(data, split == "train")
    layout = Layout.of(Path(data.root or "data").expanduser())
    if not own:  # The run's names for its splits hold for other data only if it has them too.
        for key in ("train_split", "val_split"):
            if getattr(data, key) and layout.find((getattr(data, key),)) is None:
                setattr(data, key, None)
    source = layout.require(split, "--split") if split else _validation_source(layout, data)
    if source is not None:
        listing = read_source(source, data)
    elif (training := _training_source(layout, data)) == layout.root and not own:
        listing = read_source(training, data)
    else:
        listing = _hold_out(read_source(training, data), data)[1]
    if classes is not None:
        listing.label_by(classes)
    return listing


def _is_built_in(data: DataConfig) -> bool:
    """Whether the data is the set that `data.name` names, rather than the user's own."""
    if data.name not in _NAMES:
        guess = nearest(data.name, _NAMES)
        raise ValueError(f"unknown data.name {data.name}; did you mean {guess}?")
    if data.root is None and data.name == "folder":
        raise ValueError("these images are not built in; pass --data.root with their folder")
    if data.name not in TORCHVISION:
        return data.root is None
    root = Path(data.root or "data").expanduser()
    if (root / "train").is_dir() or data.train_split:
        return False
    if data.root is None:
        return True
    require_folder(root, "data.root")  # so that a slip of the finger doesn't start a download
    return holds_set(data.name, root) or not holds_other_data(root)


def _built_in(data: DataConfig, train: bool) -> Listing:
    if data.train_split or data.val_split:
        raise ValueError(f"{data.name} has fixed splits; unset data.train_split and data.val_split")
    if data.name == "digits":
        return Listing(*digits(train), "digits", "scikit-learn")
    root = Path(data.root or "data").expanduser()
    source = f"its {'training' if train else 'test'} set, in {root}"
    return Listing(*torchvision_set(data.name, root, train), data.name, source)


def _training_source(layout: Layout, data: DataConfig) -> Source:
    if data.train_split:
        return layout.require(data.train_split, "data.train_split")
    source = layout.find(TRAIN)
    return layout.whole() if source is None or layout.is_class(source) else source


def _validation_source(layout: Layout, data: DataConfig) -> Source | None:
    if data.val_split:
        return layout.require(data.val_split, "data.val_split")
    source = layout.find(VALIDATION)
    return None if source is None or layout.is_class(source) else source


def _overlap(training: Source, validation: Source) -> bool:
    ours, theirs = (
        {path.resolve() for path in (source if isinstance(source, list) else [source])}
        for source in (training, validation)
    )
    return any(not ours.isdisjoint([path, *path.parents]) for path in theirs)


def _hold_out(whole: Listing, data: DataConfig) -> tuple[Listing, Listing]:
    held = hold_out(whole.reader.labels, data.val_share, data.split_seed)
    if not held.any():
        raise ValueError(
            f"{whole.source} has only one image of each class, so none can be held out"
        )
    train = replace(whole, reader=Subset(whole.reader, np.flatnonzero(~held)))
    source = f"{held.mean():.0%}, from each class, held out of {whole.source}"
    reader = Subset(whole.reader, np.flatnonzero(held))
    return train, replace(whole, reader=reader, source=source, passed_over=Counter())
