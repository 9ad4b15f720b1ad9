"""Classify or segment image files. An unreadable one gets a row with the error, and exit code 1."""

from __future__ import annotations

import argparse
from pathlib import Path

from deq._core.checks import check_int
from deq.cli import common
from deq.cli._predict_classes import predict_classes
from deq.cli._predict_masks import predict_masks
from deq.data.files import image_files
from deq.training.tiles import LARGEST_TILE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    add = parser.add_argument
    add("images", nargs="+", type=Path, help="files, and folders to search")
    add("--top", type=int, default=1, help="how many classes to give for each image")
    add("--format", choices=["csv", "json"], help="default: by the output's ending, or csv")
    where = "a classifier's table (default: print), or a segmenter's folder (default: predictions)"
    add("-o", "--output", type=Path, help=where)
    add("--tile", type=int, default=LARGEST_TILE, help="segment images with a longer side in tiles")
    common.add_force_argument(parser)


def run(args: argparse.Namespace) -> int:
    check_int("--top", args.top, 1)
    check_int("--tile", args.tile, 32)
    files: list[tuple[str, Path]] = []  # each with its path inside the folder that was named
    for path in args.images:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        if not path.is_dir():
            files.append((str(path), Path(path.name)))
        elif found := list(image_files(path)):
            files += [(file, Path(file).relative_to(path)) for file in found]
        else:
            raise ValueError(f"{path} holds no images")
    loaded = common.LoadedModel(args)
    if loaded.segments:
        rows = predict_masks(loaded, files, args)
    else:
        rows = predict_classes(loaded, [file for file, _ in files], args)
    return int(any(row["error"] for row in rows))
