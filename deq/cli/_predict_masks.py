"""`predict` for a segmenter: a mask and a coloured overlay for each image."""

from __future__ import annotations

import argparse
import logging
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from tqdm import tqdm

from deq.checkpoint.files import write_atomically
from deq.cli import common
from deq.cli._rows import Row, collect
from deq.cli._tables import short, to_csv, to_json
from deq.data.images import UnreadableImage, open_image, pixels
from deq.data.masks import class_colours, encode_mask, encode_png
from deq.training.solves import SolveRecorder
from deq.training.tiles import tiles

log = logging.getLogger(__name__)

_KINDS = {"mask": "masks", "overlay": "overlays"}


def predict_masks(
    loaded: common.LoadedModel, files: list[tuple[str, Path]], args: argparse.Namespace
) -> list[dict[str, Any]]:
    """Write the pictures and a legend, and print a row for each image."""
    folder = args.output or Path("predictions")
    if args.top != 1:
        raise ValueError("--top is for classifiers; a mask has one class for each pixel")
    if folder.is_file() or folder.suffix.lower() in (".csv", ".json", ".png"):
        raise ValueError(
            f"a segmenter writes several files, so the output {folder} must be a folder"
        )
    files = _without_earlier_outputs(files, folder)
    names = _output_names(files)
    outputs = [{kind: folder / sub / name for kind, sub in _KINDS.items()} for name in names]
    colours, legend = class_colours(len(loaded.class_names)), folder / "legend.csv"
    entries = zip(range(len(colours)), loaded.class_names, (f"#{bytes(c).hex()}" for c in colours))
    table = to_csv(["label", "class", "colour"], entries)
    same_legend = legend.is_file() and legend.read_bytes() == table
    targets = [path for output in outputs for path in output.values()]
    for path in targets if same_legend else [*targets, legend]:
        if path.exists():
            common.check_output(path, args.force)
    if not legend.exists() and any((folder / "masks").glob("*")):
        raise ValueError(
            f"{folder / 'masks'} holds files that are not predictions; choose another -o"
        )
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(legend, table)
    paths, blank = [file for file, _ in files], dict.fromkeys([*_KINDS, "residual", "error"])

    def segment() -> Iterator[Row]:
        for file, output in zip(tqdm(paths, leave=False, delay=1, disable=None), outputs):
            row = dict(blank)
            try:
                row["residual"] = short(_write(loaded, file, output, colours, args.tile))
                row |= {kind: str(path) for kind, path in output.items()}
            except (UnreadableImage, FloatingPointError) as error:
                row["error"] = f"unreadable: {error}" if isinstance(error, OSError) else str(error)
                log.error("%s", row["error"])
            yield row

    def write(rows: list[Row]) -> None:
        cells = (row.values() for row in rows)
        data = to_json(rows) if args.format == "json" else to_csv(list(rows[0]), cells)
        sys.stdout.write(data.decode())

    return collect(paths, segment(), blank, write)


def _without_earlier_outputs(files: list[tuple[str, Path]], folder: Path) -> list[tuple[str, Path]]:
    """Leave out the pictures of an earlier run, which may lie among the inputs."""
    own = {(folder / sub).resolve() for sub in _KINDS.values()}
    if kept := [each for each in files if own.isdisjoint(Path(each[0]).resolve().parents)]:
        return list(dict.fromkeys(kept))
    raise ValueError(f"the images lie where the results would go, in {folder}; choose another -o")


def _output_names(files: list[tuple[str, Path]]) -> list[Path]:
    """Each image's own name as a PNG. Those that would clash keep their ending, or get a number."""
    clashes = Counter(str(inner.with_suffix("")).casefold() for _, inner in files)
    names: dict[str, Path] = {}
    for _, inner in files:
        stem = (
            inner if clashes[str(inner.with_suffix("")).casefold()] > 1 else inner.with_suffix("")
        )
        name, number = f"{stem}.png", 1
        while name.casefold() in names:
            name = f"{stem}-{(number := number + 1)}.png"
        names[name.casefold()] = Path(name)
    return list(names.values())


@torch.no_grad()
def _write(
    loaded: common.LoadedModel, file: str, output: dict[str, Path], colours: np.ndarray, tile: int
) -> float | None:
    """Segment one image, and return the largest residual of its solves."""
    image = loaded.transform.convert(open_image(file))
    whole, residuals = torch.from_numpy(pixels(image)), []
    labels = np.empty(whole.shape[:2], dtype=np.uint16)
    for seen, kept, inner in tiles(image.height, image.width, tile):
        with SolveRecorder(loaded.model) as recorder:
            logits = loaded.logits(loaded.transform.normalize(whole[seen][None].to(loaded.device)))
        if not logits.isfinite().all():
            raise FloatingPointError(f"the output for {file} is not finite")
        labels[kept] = logits[0].max(0).indices[inner].cpu().numpy()
        if (found := recorder.largest_residuals(1)) is not None:
            residuals.append(float(found))
    overlay = Image.blend(image.convert("RGB"), Image.fromarray(colours[labels]), 0.5)
    for kind, data in (("mask", encode_mask(labels, colours)), ("overlay", encode_png(overlay))):
        output[kind].parent.mkdir(parents=True, exist_ok=True)
        write_atomically(output[kind], data)
    return max(residuals, default=None)
