"""Settle what the values in a set's masks mean."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from torchvision.datasets import Cityscapes

from deq._core.advice import log_warning
from deq.config.schema import DataConfig
from deq.data.classes import class_numbers, in_known_order, numbered_classes
from deq.data.masks import MAX_LABEL
from deq.data.readers.listing import Listing
from deq.data.readers.mask_reader import LabelTable, MaskReader

# Of Cityscapes' 34 labels, its benchmark trains and scores 19.
_SCORED = [label for label in Cityscapes.classes if not label.ignore_in_eval]
CITYSCAPES_CLASSES = [label.name for label in _SCORED]
_VOC_CLASSES = (
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
)
_WHITE = 255


@dataclass
class Meaning:
    """The classes, the value of pixels that don't count, and how they were found."""

    classes: list[str]
    ignore_label: int | None
    notes: list[str]


def label_for_training(
    train: Listing,
    val: Listing,
    data: DataConfig,
    known: Iterable[Sequence[str]],
    unnamed: int | None,
) -> Meaning:
    """Read all masks. `known` and `unnamed` are as in `find_splits`."""
    for split in (train, val):
        split.names = numbered_classes(unnamed) if unnamed else _stated_names(split)
    ignored, notes = data.ignore_label, []
    count = data.num_classes if train.names is None else len(train.names)
    for split in (train, val):
        split.reader.survey(None if count is None else _table(split, range(count), ignored))
    _check_together([train.reader, val.reader])
    if train.reader.first_with.keys() == {0, _WHITE} and count in (None, 2):
        count, ignored = 2, None
        notes.append(f"The masks are black and white, so {_WHITE} is taken as class 1.")
    own = train.names or numbered_classes(count or _count_classes(train.reader, ignored))
    classes = in_known_order(own, known)
    for split in (train, val):
        _label(split, classes, ignored)
    return Meaning(classes, ignored, notes)


def label_for_evaluation(listing: Listing, classes: Sequence[str], ignored: int | None) -> None:
    """Read all masks, and map them onto a model's classes."""
    listing.names = _stated_names(listing)
    listing.reader.survey(_table(listing, _numbers(listing, classes), ignored))
    _check_together([listing.reader])
    _label(listing, classes, ignored)


def _stated_names(listing: Listing) -> list[str] | None:
    if listing.kind == "Cityscapes":
        return CITYSCAPES_CLASSES
    is_voc = listing.kind == "Pascal VOC" and re.search(r"VOC20\d\d/JPEGImages", listing.source)
    return listing.names or (_VOC_CLASSES.split() if is_voc else None)


def _numbers(listing: Listing, classes: Sequence[str]) -> Sequence[int]:
    """The model's number for each of the data's classes."""
    if listing.names is None or list(classes) == numbered_classes(len(classes)):
        return range(len(classes))
    return class_numbers(listing, range(len(listing.names)), classes)


def _check_together(readers: list[MaskReader]) -> None:
    _check_palettes(readers)
    # A mask's size tells how it was drawn, unless its photo keeps its shape when turned.
    telling = [(r.orientations > 4) & (r.sizes[:, 0] != r.sizes[:, 1]) for r in readers]
    ways = {way for reader, tells in zip(readers, telling) for way in reader.turned[tells].tolist()}
    for reader, tells in zip(readers, telling):
        unclear = (reader.orientations > 1) & ~tells
        reader.turned[unclear] = ways == {True}
        if unclear.any() and len(ways) != 1:
            log_warning(
                f"{unclear.sum():,} photos, such as {reader.name(unclear.argmax())}, are turned by "
                "their EXIF data, and their masks are not. The masks are taken to fit the turned "
                "photos; check that with `deq-train preview`",
                "a-photo-is-turned",
            )


def _check_palettes(readers: list[MaskReader]) -> None:
    """A palette's indices are classes only if all masks agree on them."""
    entries = [entry for reader in readers for entry in reader.colours.items()][:1000]
    for (a, first), (b, second) in combinations(sorted(entries, key=lambda e: not e[0].fitted), 2):
        if (a.label == b.label) == (a.rgb == b.rgb):
            continue
        clash = f"{a.rgb} is {a.label} in {first}, and {b.rgb} is {b.label} in {second}"
        if a.fitted and b.fitted:
            raise ValueError(
                f"the masks have a palette each, so its indices are no classes: {clash}. Map the "
                "colours to class numbers, and save those in grey or with one palette"
            )
        log_warning(
            f"The masks have different palettes: {clash}. The indices are taken as the classes",
            "the-classes-are-in-doubt",
        )
        return


def _count_classes(reader: MaskReader, ignore_label: int | None) -> int:
    """As many as the highest training label needs, unless that leaves most of them empty."""
    values = sorted(set(reader.first_with) - {ignore_label}) or [0]
    if len(values) == 2 and values[0] == 0 and values[1] > 4:
        raise ValueError(
            f"the masks hold only {' and '.join(map(str, sorted(reader.first_with)))}, as "
            f"{reader.first_with[values[1]]} does; number the classes 0, 1 and so on, or save two "
            f"classes as 0 and {_WHITE}"
        )
    between = reader.pixels[1:_WHITE].sum() / reader.pixels.sum()
    if len(values) > 64 and _WHITE - 16 < values[-1] <= _WHITE and between < 0.5:
        raise ValueError(
            f"the masks are black and white with {len(values) - 1} greys between, as in "
            f"{reader.first_with[values[len(values) // 2]]}, so they were JPEGs or were resized "
            "smoothly; round them to 0 and 255. If the greys are classes, give data.num_classes"
        )
    if values[-1] > 2 * len(values):
        raise ValueError(
            f"the mask {reader.first_with[values[-1]]} has the label {values[-1]}, though only "
            f"{len(values)} labels occur in all. Number the classes from 0, or name them all in "
            "classes.txt. Only if it marks unlabelled pixels, pass --data.ignore_label "
            f"{values[-1]}. A mask that was once a JPEG, or was resized smoothly, has such labels "
            "too"
        )
    return values[-1] + 1


def _table(listing: Listing, numbers: Sequence[int], ignore_label: int | None) -> LabelTable:
    if listing.kind == "Cityscapes":
        ignored = [c.id for c in Cityscapes.classes if c.ignore_in_eval and c.id >= 0]
        return LabelTable.of({label.id: numbers[label.train_id] for label in _SCORED}, ignored)
    if len(numbers) > MAX_LABEL:
        raise ValueError(f"masks can hold at most {MAX_LABEL:,} classes, not {len(numbers):,}")
    classes = dict(enumerate(numbers))
    if len(classes) == 2 and ignore_label is None:
        classes[_WHITE] = numbers[1]
    if ignore_label == _WHITE and _WHITE in classes:
        raise ValueError(
            f"{_WHITE} is one of the {len(classes)} classes, and also the label of unlabelled "
            "pixels; set --data.ignore_label to their label, or to null"
        )
    return LabelTable.of(classes, [] if ignore_label is None else [ignore_label])


def _white_is_unlabelled(reader: MaskReader, expected: bool) -> bool:
    """With two classes, 255 may be the foreground instead, and splits may differ in that."""
    together = any({1, _WHITE} <= values for values in reader.value_sets)
    mixed = 1 in reader.first_with and not together
    unlabelled = expected if mixed else together
    if mixed or unlabelled != expected:
        log_warning(
            f"Some masks mark class 1 with 1, and others seem to use {_WHITE}. In "
            f"{reader.first_with[_WHITE]} and the rest of its split, {_WHITE} is taken as "
            + ("unlabelled" if unlabelled else "class 1"),
            "white-has-two-meanings",
        )
    return unlabelled


def _label(listing: Listing, classes: Sequence[str], ignore_label: int | None) -> None:
    reader, numbers = listing.reader, _numbers(listing, classes)
    if len(numbers) == 2 and ignore_label in (None, _WHITE) and _WHITE in reader.first_with:
        ignore_label = _WHITE if _white_is_unlabelled(reader, ignore_label == _WHITE) else None
    advice = (
        f"the {len(numbers)} classes are numbered 0 to {len(numbers) - 1}; if it marks unlabelled "
        "pixels, train with that label as --data.ignore_label"
    )
    if listing.kind == "Cityscapes":
        advice = "Cityscapes' labelIds end at 33"
    reader.label_by(_table(listing, numbers, ignore_label), len(classes), advice)
    if list(numbers) != list(range(len(numbers))):  # The same files now mean something else.
        reader.checksums += zlib.crc32(np.array(numbers, "<i8").tobytes())
    if not reader.class_pixels.any():
        raise ValueError(f"no pixel is labelled in {listing.source}")
