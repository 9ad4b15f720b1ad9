"""Open the splits of a segmentation set, and settle what its labels mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torchvision.datasets import Cityscapes

from deq._core.advice import log_warning
from deq._core.checks import nearest
from deq.config.schema import DataConfig
from deq.data.files import require_folder
from deq.data.readers.layout import TRAIN, VALIDATION
from deq.data.readers.listing import describe, report, unnamed_classes
from deq.data.readers.mask_layout import MaskLayout, Pairs
from deq.data.readers.mask_reader import LabelTable, MaskReader
from deq.data.sampler import hold_out

# Of Cityscapes' 34 labels, its benchmark trains and scores 19.
_SCORED = [label for label in Cityscapes.classes if not label.ignore_in_eval]
CITYSCAPES_CLASSES = [label.name for label in _SCORED]
_WHITE = 255


def has_masks(labels: str, root: str | None) -> bool:
    """Whether the data is for segmentation, by `data.labels` or else by its folders."""
    if labels != "auto" or root is None:
        return labels == "masks"
    return MaskLayout.of(Path(root).expanduser()) is not None


def find_mask_splits(data: DataConfig) -> tuple[MaskReader, MaskReader, list[str], str]:
    """The training and validation readers, the classes' names, and a report."""
    layout, notes = _layout(data.root), []
    train, val = _training_pairs(layout, data), _validation_pairs(layout, data)
    if val is None:
        train, val = _hold_out(train, data)
        notes.append("There is no validation split. See data.val_share and data.split_seed.")
    elif {image for image, _ in train.files} & {image for image, _ in val.files}:
        raise ValueError(f"the validation images in {layout.root} are among the training images")
    names = CITYSCAPES_CLASSES if layout.cityscapes else layout.class_names()
    count = data.num_classes if names is None else len(names)
    known = None if count is None else _table(layout, range(count), data.ignore_label)
    readers = MaskReader(train, known), MaskReader(val, known)
    if readers[0].first_with.keys() == {0, _WHITE} and count in (None, 2):
        count, data.ignore_label = 2, None
        notes.append(f"The masks are black and white, so {_WHITE} is taken as class 1.")
    count = count or _count_classes(readers[0], data.ignore_label)
    names = names or [str(label) for label in range(count)]
    for reader, pairs in zip(readers, (train, val)):
        _label(reader, pairs, layout, range(count), data.ignore_label)
    pixels = readers[0].class_pixels
    if unlabelled := _unlabelled_share(readers[0]):
        notes.append(f"{unlabelled:.1%} of the training pixels are unlabelled, and don't count.")
    if empty := [name for name, found in zip(names, pixels) if not found]:
        notes.append(f"No training pixel has the class {', '.join(empty[:8])}.")
    kind = "Cityscapes" if layout.cityscapes else "images with masks"
    splits = [(len(pairs.files), pairs.source) for pairs in (train, val)]
    return *readers, names, report(kind, names, splits, train.passed_over + val.passed_over, notes)


def find_mask_validation(
    data: DataConfig, classes: Sequence[str], root: str | None, split: str | None
) -> tuple[MaskReader, str]:
    """The pairs to measure a trained model on, and where they are from."""
    layout = _layout(root or data.root)
    own = root is None or Path(root).expanduser().resolve() == Path(data.root or "").resolve()
    if not own:  # The run's names for its splits hold for other data only if it has them too.
        there = [name.lower() for name in layout.split_names()]
        named = (data.train_split, data.val_split)
        train, val = (name if name and name.lower() in there else None for name in named)
        data = replace(data, train_split=train, val_split=val)
    pairs = _require(layout, split, "--split") if split else _validation_pairs(layout, data)
    if pairs is None:
        whole = not own and not data.train_split and layout.find(TRAIN) is None
        pairs = layout.whole() if whole else _hold_out(_training_pairs(layout, data), data)[1]
    numbers = _numbers(CITYSCAPES_CLASSES if layout.cityscapes else layout.class_names(), classes)
    reader = MaskReader(pairs, _table(layout, numbers, data.ignore_label))
    _label(reader, pairs, layout, numbers, data.ignore_label, len(classes))
    passed = f"; passed over {describe(pairs.passed_over)}" if pairs.passed_over else ""
    if unlabelled := _unlabelled_share(reader):
        passed += f"; {unlabelled:.1%} of the pixels are unlabelled"
    return reader, pairs.source + passed


def _unlabelled_share(reader: MaskReader) -> float:
    return float(1 - reader.class_pixels.sum() / reader.sizes.prod(1).sum())


def _numbers(names: list[str] | None, classes: Sequence[str]) -> Sequence[int]:
    """The model's number for each of the data's classes."""
    numbered = (unnamed_classes(len(classes)), [str(label) for label in range(len(classes))])
    if names is None or names == list(classes):
        return range(len(classes))
    if list(classes) in numbered:
        if len(names) != len(classes):
            raise ValueError(f"the data has {len(names)} classes, but the model {len(classes)}")
        return range(len(classes))
    if unknown := [name for name in names if name not in classes]:
        raise ValueError(
            f"the data's class {unknown[0]} is not one of the {len(classes)} training classes; "
            f"did you mean {nearest(unknown[0], classes)}?"
        )
    return [classes.index(name) for name in names]


def _layout(root: str | None) -> MaskLayout:
    if root is None:
        raise ValueError("these images are not built in; pass --data.root with their folder")
    require_folder(folder := Path(root).expanduser(), "data.root")
    if (layout := MaskLayout.of(folder)) is None:
        raise ValueError(
            f"{folder} holds no masks; expected images/ beside masks/ or annotations/, with the "
            "splits inside or around them, or Cityscapes' leftImg8bit/ and gtFine/"
        )
    return layout


def _require(layout: MaskLayout, name: str, key: str) -> Pairs:
    if (pairs := layout.find((name,))) is None:
        known = layout.split_names()
        hint = f"; did you mean {nearest(name, known)}?" if known else ""
        raise FileNotFoundError(f"{key} is {name}, but {layout.root} has no such split{hint}")
    return pairs


def _training_pairs(layout: MaskLayout, data: DataConfig) -> Pairs:
    if data.train_split:
        return _require(layout, data.train_split, "data.train_split")
    return layout.find(TRAIN) or layout.whole()


def _validation_pairs(layout: MaskLayout, data: DataConfig) -> Pairs | None:
    if data.val_split:
        return _require(layout, data.val_split, "data.val_split")
    return layout.find(VALIDATION)


def _hold_out(whole: Pairs, data: DataConfig) -> tuple[Pairs, Pairs]:
    held = hold_out(np.zeros(len(whole.files)), data.val_share, data.split_seed)
    if not held.any():
        raise ValueError(f"{whole.source} has only one image, so none can be held out")
    kept, out = ([whole.files[i] for i in np.flatnonzero(side)] for side in (~held, held))
    return replace(whole, files=kept), Pairs(out, f"{held.mean():.0%} held out of {whole.source}")


def _count_classes(reader: MaskReader, ignore_label: int | None) -> int:
    """As many as the highest training label needs, unless that leaves most of them empty."""
    values = sorted(set(reader.first_with) - {ignore_label}) or [0]
    if len(values) == 2 and values[0] == 0 and values[1] > 4:
        raise ValueError(
            f"the masks hold only 0 and {values[1]}, as {reader.first_with[values[1]]} does; save "
            f"two classes as 0 and 1, or as 0 and {_WHITE}"
        )
    if values[-1] > 2 * len(values):
        raise ValueError(
            f"the mask {reader.first_with[values[-1]]} has the label {values[-1]}, though only "
            f"{len(values)} labels occur in all. Number the classes from 0, or name them in "
            f"classes.txt, or if it marks unlabelled pixels pass --data.ignore_label {values[-1]}"
        )
    return values[-1] + 1


def _table(layout: MaskLayout, numbers: Sequence[int], ignore_label: int | None) -> LabelTable:
    if layout.cityscapes:
        ignored = [c.id for c in Cityscapes.classes if c.ignore_in_eval and c.id >= 0]
        return LabelTable.of({label.id: numbers[label.train_id] for label in _SCORED}, ignored)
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


def _label(
    reader: MaskReader,
    pairs: Pairs,
    layout: MaskLayout,
    numbers: Sequence[int],
    ignore_label: int | None,
    classes: int | None = None,
) -> None:
    if len(numbers) == 2 and ignore_label in (None, _WHITE) and _WHITE in reader.first_with:
        ignore_label = _WHITE if _white_is_unlabelled(reader, ignore_label == _WHITE) else None
    advice = (
        f"the {len(numbers)} classes are numbered 0 to {len(numbers) - 1}; if it marks unlabelled "
        "pixels, train with that label as --data.ignore_label"
    )
    if layout.cityscapes:
        advice = "Cityscapes' labelIds end at 33"
    reader.label_by(_table(layout, numbers, ignore_label), classes or len(numbers), advice)
    if not reader.class_pixels.any():
        raise ValueError(f"no pixel is labelled in {pairs.source}")
