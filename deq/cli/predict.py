"""Classify image files. An image that can't be read gets a row with the error, and exit code 1."""

from __future__ import annotations

import argparse
import csv
import io
import json
import logging
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from deq._core.checks import check_int
from deq.checkpoint.files import write_atomically
from deq.cli import common
from deq.data.dataset import IGNORE_INDEX, ImageDataset
from deq.data.files import image_files
from deq.data.readers.base import FileReader
from deq.training.solves import SolveRecorder

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument
    add("images", nargs="+", type=Path, help="files, and folders to search")
    add("--top", type=int, default=1, help="how many classes to give for each image")
    add("--format", choices=["csv", "json"], help="default: by the output's ending, or csv")
    add("-o", "--output", type=Path, help="default: print")
    common.add_force_argument(parser)


def run(args: argparse.Namespace) -> int:
    check_int("--top", args.top, 1)
    if args.output:
        common.check_output(args.output, args.force)
    paths = []
    for path in args.images:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        found = list(image_files(path)) if path.is_dir() else [str(path)]
        if not found:
            raise ValueError(f"{path} holds no images")
        paths += found
    loaded = common.LoadedModel(args)
    top = min(args.top, len(loaded.class_names))
    rows = [{"file": path, **row} for path, row in zip(paths, _classify(loaded, paths, top))]
    as_json = args.format == "json" or (
        not args.format and args.output and args.output.suffix.lower() == ".json"
    )
    text = json.dumps(rows, indent=1, ensure_ascii=False) + "\n" if as_json else _csv(rows, top)
    data = text.encode(errors="backslashreplace")  # a file's name needn't be valid UTF-8
    if args.output:
        write_atomically(args.output, data)
    else:
        sys.stdout.write(data.decode())
    return int(any(row["error"] for row in rows))


@torch.no_grad()
def _classify(loaded: common.LoadedModel, paths: list[str], top: int) -> Iterator[dict[str, Any]]:
    data = ImageDataset(FileReader(paths, [0] * len(paths)), loaded.config.data, loaded.transform)
    for batch in loaded.stream(data):
        with SolveRecorder(loaded.model) as recorder:
            logits = loaded.logits(loaded.inputs(batch))
        found = recorder.largest_residuals(len(logits))
        probabilities, labels = (part.tolist() for part in logits.softmax(dim=1).topk(top))
        residuals = [None] * len(labels) if found is None else found.tolist()
        failures = iter(batch.unreadable)
        for index, marker in enumerate(batch.labels.tolist()):
            if marker == IGNORE_INDEX or math.isnan(probabilities[index][0]):
                error = f"unreadable: {next(failures)}" if marker else "the output is not finite"
                log.warning("%s", error)
                yield {"classes": [], "probabilities": [], "residual": None, "error": error}
                continue
            yield {
                "classes": [loaded.class_names[label] for label in labels[index]],
                "probabilities": [_short(probability) for probability in probabilities[index]],
                "residual": _short(residuals[index]),
                "error": None,
            }


def _short(number: float | None) -> float | None:
    return None if number is None else float(f"{number:.6g}")


def _csv(rows: list[dict[str, Any]], top: int) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    ranks = ["", *(f"_{rank}" for rank in range(2, top + 1))]
    guesses = [f"{name}{rank}" for rank in ranks for name in ("class", "probability")]
    writer.writerow(["file", *guesses, "residual", "error"])
    for row in rows:
        cells = [cell for pair in zip(row["classes"], row["probabilities"]) for cell in pair]
        cells = [row["file"], *(cells or [None] * len(guesses)), row["residual"], row["error"]]
        writer.writerow(map(_as_text, cells))
    return buffer.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r", "\n")
    )
    return f"'{cell}" if risky else cell
