"""The splits that a config names, listed and labelled by one list of classes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deq._core.advice import log_warning
from deq.config.schema import DataConfig
from deq.data import classes as class_lists
from deq.data import mask_labels
from deq.data.layout import Layout, resolve, resolve_evaluation
from deq.data.readers.base import Subset
from deq.data.readers.factory import read_source
from deq.data.readers.listing import Listing, describe
from deq.data.readers.mask_reader import MaskReader
from deq.data.sampler import hold_out


@dataclass
class Found:
    """Both splits, whose labels index `classes`. Printed, it says how the data was understood."""

    train: Listing
    val: Listing
    classes: list[str]
    ignore_label: int | None
    passed_over: Counter[str]
    notes: list[str]

    @property
    def has_masks(self) -> bool:
        return isinstance(self.train.reader, MaskReader)

    def counts(self, split: Listing) -> np.ndarray:
        """Of each class's images, or with masks its pixels."""
        if self.has_masks:
            return split.reader.class_pixels.astype(np.int64)
        return np.bincount(split.reader.labels, minlength=len(self.classes))

    def __str__(self) -> str:
        kinds = " and ".join(dict.fromkeys([self.train.kind, self.val.kind]))
        lines = [f"Found {kinds}: {len(self.classes):,} classes ({some(self.classes, 4)})"]
        notes, unit = list(self.notes), "pixel" if self.has_masks else "image"
        for role, split in (("training", self.train), ("validation", self.val)):
            lines.append(f"  {len(split.reader):,} {role} images: {split.source}")
            if empty := [self.classes[at] for at in np.flatnonzero(self.counts(split) == 0)]:
                notes.append(
                    f"No {role} {unit} has the class {some(empty, 8)} ({len(empty):,} in all)."
                )
        if self.passed_over:
            lines.append(f"  passed over: {describe(self.passed_over)}")
        return "\n".join([*lines, *(f"  {note}" for note in notes)])


def some(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (", ..." if names[most:] else "")


def find_splits(
    data: DataConfig, known: Iterable[Sequence[str]] = (), unnamed: int | None = None
) -> Found:
    """`known` are the classes of checkpoints. If one has the data's, its order is kept. A run that
    has begun with `unnamed` numbered classes keeps them, whatever now names its masks' labels."""
    layout = resolve(data)
    train, val = _read(layout, data)
    assert train is not None
    notes, ignored = list(layout.notes), data.ignore_label
    if layout.val is None:
        notes.insert(0, "There is no validation split. See data.val_share and data.split_seed.")
    if isinstance(train.reader, MaskReader):
        ours = set(map(train.reader.name, range(len(train.reader))))
        if not ours.isdisjoint(map(val.reader.name, range(len(val.reader)))):
            raise ValueError(f"the validation images of {val.source} are among the training images")
        meaning = mask_labels.label_for_training(train, val, data, known, unnamed)
        classes, ignored, notes = meaning.classes, meaning.ignore_label, notes + meaning.notes
        if share := _unlabelled_share(train.reader):
            notes.append(f"{share:.1%} of the training pixels are unlabelled, and don't count.")
    else:
        if count := train.unlabelled + val.unlabelled:
            log_warning(
                f"{count:,} image(s) have no label or a negative one, and are left out. If -1 is a "
                "class, number the classes from 0 or give them names",
                "images-are-left-out",
            )
        own = class_lists.own_classes(train, val, data.num_classes)
        classes = class_lists.in_known_order(own, known)
        for split in (train, val):
            class_lists.label_by(split, classes)
        if class_lists.is_matched_by_place(val, classes):
            notes.append(f"The validation labels are numbers, of which 0 is taken as {classes[0]}.")
    passed_over = layout.passed_over + train.passed_over + val.passed_over
    return Found(train, val, classes, ignored, passed_over, notes)


def find_evaluation(
    data: DataConfig, classes: Sequence[str], root: str | None, split: str | None
) -> tuple[Listing, str]:
    """The images to measure a model with these classes on, and where they are from."""
    _, listing = _read(resolve_evaluation(data, root, split), data)
    notes = [f"passed over {describe(listing.passed_over)}"] if listing.passed_over else []
    if isinstance(listing.reader, MaskReader):
        mask_labels.label_for_evaluation(listing, classes, data.ignore_label)
        if share := _unlabelled_share(listing.reader):
            notes.append(f"{share:.1%} of the pixels are unlabelled")
    else:
        class_lists.label_by(listing, classes)
        if class_lists.is_matched_by_place(listing, classes):
            notes.append(f"its labels are numbers, of which 0 is taken as {classes[0]}")
    return listing, "; ".join([listing.source, *notes])


def _read(layout: Layout, data: DataConfig) -> tuple[Listing | None, Listing]:
    whole = None if layout.train is None else read_source(layout.train, data)
    if layout.val is not None:
        return whole, read_source(layout.val, data)
    assert whole is not None
    reader, has_masks = whole.reader, isinstance(whole.reader, MaskReader)
    each = "" if has_masks else " of each class"
    if not (held := hold_out(reader.labels, data.val_share, data.split_seed)).any():
        raise ValueError(f"{whole.source} has only one image{each}, so none can be held out")
    sides = np.flatnonzero(~held), np.flatnonzero(held)
    kept, out = (reader.subset(side) if has_masks else Subset(reader, side) for side in sides)
    source = f"{held.mean():.0%}{each}, held out of {whole.source}"
    return replace(whole, reader=kept), replace(
        whole, reader=out, source=source, passed_over=Counter()
    )


def _unlabelled_share(reader: MaskReader) -> float:
    return float(1 - reader.class_pixels.sum() / reader.sizes.prod(1).sum())
