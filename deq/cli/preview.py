"""Say how the data is understood and what looks suspicious, and draw some training images as the
model will get them. It takes the flags of training too, such as --data.root."""

from __future__ import annotations

import argparse
import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
from PIL import Image

from deq._core.checks import check_int
from deq.checkpoint.files import write_atomically
from deq.cli import common
from deq.cli.arguments import parse_arguments
from deq.cli.streams import forgiving_streams
from deq.data import inspection
from deq.data.found import find_splits
from deq.data.sampler import BatchIndices, shuffle
from deq.data.seeds import seeded
from deq.data.splits import Splits, check_settings, splits_of
from deq.training.saved_runs import known_classes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--config", action="append", default=[], help="a recipe, or your own YAML file")
    add("-o", "--output", type=Path, default=Path("preview.png"), help="default: preview.png")
    add("--files", type=int, default=100_000, help="the most files of each split to compare")
    common.add_force_argument(parser)
    parser.set_defaults(settings=[])


@forgiving_streams()
def run(args: argparse.Namespace) -> None:
    from deq.cli._sheet import SOFTWARE  # matplotlib is slow to import.

    check_int("--files", args.files, 1)
    config, _, text = parse_arguments([*(f"--config={c}" for c in args.config), *args.settings])
    if text is not None:
        print(text)
        return
    if args.output.suffix.lower() not in Image.registered_extensions():
        raise ValueError(f"the output {args.output} must be named like an image, such as sheet.png")
    common.check_output(args.output, args.force or _software(args.output) == SOFTWARE)
    if config.data.class_path:
        raise ValueError("preview is for images under data.root, not for data.class_path")
    check_settings(config)
    with _warnings_logged() as warned:
        found = find_splits(config.data, known_classes(config.run))
        print(found, "", *inspection.class_table(found), "", sep="\n", flush=True)
        suspicions = [f"  {line}" for line in inspection.suspicions(found, args.files)]
        suspicions += ["  what the warnings above say"] if warned else []
    print("Suspicious:" if suspicions else "Nothing looks suspicious.", *suspicions, sep="\n")
    if max(len(found.train.reader), len(found.val.reader)) > args.files:
        print(f"Only {args.files:,} files of each split were compared; --files raises that.")
    splits = splits_of(found, config)
    write_atomically(args.output, _in_format(_sheet(splits), args.output))
    print(f"Wrote {args.output}: the first images of training, augmented as the model gets them")


@contextmanager
def _warnings_logged() -> Iterator[list[logging.LogRecord]]:
    handler, logger = BufferingHandler(sys.maxsize), logging.getLogger("deq")
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)


def _software(path: Path) -> str | None:
    """What wrote an image. An earlier sheet may be replaced."""
    with suppress(OSError, ValueError), Image.open(path) as image:
        return image.info.get("Software")
    return None


def _in_format(png: bytes, path: Path) -> bytes:
    if (form := Image.registered_extensions()[path.suffix.lower()]) == "PNG":
        return png
    Image.open(io.BytesIO(png)).convert("RGB").save(buffer := io.BytesIO(), form)
    return buffer.getvalue()


def _sheet(splits: Splits) -> bytes:
    from deq.cli._sheet import draw_classes, draw_masks

    data, names = splits.config.data, splits.class_names
    count = 16 if data.labels == "masks" else 32
    order, seeds = shuffle(len(splits.train.reader), splits.config.seed, 0)
    batch = splits.train[BatchIndices(order[:count], seeds[:count])]
    images, labels = batch.labelled()
    if not len(images):
        raise ValueError(f"no image could be read; the first is {batch.unreadable[0]}")
    if data.labels == "masks":
        return draw_masks(images.numpy(), labels.numpy(), names)
    if not (data.mixup or data.cutmix):
        return draw_classes(images.numpy(), [names[label] for label in labels])
    from deq.training.tasks.classification import ClassificationTask

    with seeded(splits.config.seed):
        task = ClassificationTask(len(names), mixup=data.mixup, cutmix=data.cutmix)
        mixed, shares = task.augment(images.movedim(-1, 1).float(), labels)
    titles = [
        "\n".join(f"{row[at]:.0%} {names[at]}" for at in np.argsort(-row)[:2] if row[at])
        for row in shares.numpy()
    ]
    return draw_classes(mixed.movedim(1, -1).round().byte().numpy(), titles)
