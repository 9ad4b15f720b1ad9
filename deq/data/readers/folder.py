"""Images in class folders."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from deq._core.advice import log_warning
from deq.data.files import ending, entries, is_image, walk
from deq.data.readers.base import FileReader
from deq.data.readers.listing import Listing, describe, number_classes


def list_images(folder: str | Path, passed_over: Counter[str]) -> Iterable[str]:
    """The images in a folder and below it. Other files are counted in `passed_over`."""
    for file in walk(folder):
        if is_image(file.name):
            yield file.path
        else:
            passed_over[ending(file.name)] += 1


def read_class_folders(folder: Path) -> Listing:
    """Each folder in `folder` is a class."""
    found: dict[str, list[str]] = {}
    passed_over: Counter[str] = Counter()
    empty, loose = [], 0
    for entry in entries(folder):
        if not entry.is_dir():
            passed_over[ending(entry.name)] += 1
            loose += is_image(entry.name)
        elif paths := list(list_images(entry.path, passed_over)):
            found[entry.name] = paths
        else:
            empty.append(entry.path)
    if not found and loose:
        raise ValueError(
            f"{folder} holds images but no class folders; move each image to "
            f"{folder / '<class>'}/. Or label them in a metadata.csv, with the columns file_name "
            "and label. ImageNet's flat val/ needs LOC_val_solution.csv beside it or above it"
        )
    if not found and {".tar", ".parquet"} & set(passed_over):
        first = next(f.path for f in walk(folder) if f.name.lower().endswith((".tar", ".parquet")))
        raise ValueError(
            f"the shards lie deeper than {folder}, as {first}; name their data set's folder"
        )
    if not found:
        others = f" (only {describe(passed_over)})" if passed_over else ""
        raise ValueError(
            f"{folder} holds no images{others}; expected {folder / '<class>' / '<image>'}, "
            "uncompressed .tar shards or .parquet files"
        )
    if loose:
        log_warning(
            f"{folder} holds {loose} images outside any class folder; they are left out",
            "images-are-left-out",
        )
    for path in empty:
        log_warning(f"{path} holds no images, so it is left out", "images-are-left-out")
    numbers, names = number_classes(list(found))
    classes = sorted(zip(numbers.tolist(), found.values()))
    paths = [path for _, files in classes for path in files]
    labels = [number for number, files in classes for _ in files]
    return Listing(
        FileReader(paths, labels), names, "class folders", str(folder), passed_over, numbered=False
    )
