"""`predict` for a classifier: the likeliest classes of each image."""

from __future__ import annotations

import argparse
import logging
import math
import sys
from collections.abc import Iterator
from typing import Any

import torch

from deq.checkpoint.files import write_atomically
from deq.cli import common
from deq.cli._rows import Row, collect
from deq.cli._tables import short, to_csv, to_json
from deq.data.dataset import ImageDataset
from deq.data.readers.base import IGNORE_INDEX, FileReader
from deq.training.solves import SolveRecorder

log = logging.getLogger(__name__)

_BLANK: Row = {"classes": [], "probabilities": [], "residual": None}


def predict_classes(
    loaded: common.LoadedModel, paths: list[str], args: argparse.Namespace
) -> list[dict[str, Any]]:
    """Write or print a row for each image."""
    if args.output:
        common.check_output(args.output, args.force)
    top = min(args.top, len(loaded.class_names))
    as_json = args.format == "json" or (
        not args.format and args.output and args.output.suffix.lower() == ".json"
    )

    def write(rows: list[Row]) -> None:
        data = to_json(rows) if as_json else _csv(rows, top)
        if args.output:
            write_atomically(args.output, data)
        else:
            sys.stdout.write(data.decode())

    return collect(paths, _classify(loaded, paths, top), _BLANK, write)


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
                log.error("%s", error)
                yield _BLANK | {"error": error}
                continue
            yield {
                "classes": [loaded.class_names[label] for label in labels[index]],
                "probabilities": [short(probability) for probability in probabilities[index]],
                "residual": short(residuals[index]),
                "error": None,
            }


def _csv(rows: list[dict[str, Any]], top: int) -> bytes:
    ranks = ["", *(f"_{rank}" for rank in range(2, top + 1))]
    guesses = [f"{name}{rank}" for rank in ranks for name in ("class", "probability")]
    lines = []
    for row in rows:
        cells = [cell for pair in zip(row["classes"], row["probabilities"]) for cell in pair]
        lines.append(
            [row["file"], *(cells or [None] * len(guesses)), row["residual"], row["error"]]
        )
    return to_csv(["file", *guesses, "residual", "error"], lines)
