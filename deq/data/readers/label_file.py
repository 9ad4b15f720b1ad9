"""Images in one folder, with their labels in a table: Kaggle's ImageNet, and Tiny ImageNet."""

from __future__ import annotations

import os
import re
from collections import Counter
from pathlib import Path

from deq._core.advice import log_warning
from deq.config.yaml_files import read_text
from deq.data.files import check_link, entries, is_image
from deq.data.readers.base import FileReader
from deq.data.readers.folder import list_images
from deq.data.readers.listing import Listing, number_classes


def find_label_file(folder: Path) -> Path | None:
    """The table for this folder, unless its images have been sorted into class folders."""
    candidates = []
    if {entry.name for entry in entries(folder) if entry.is_dir()} == {"images"}:
        candidates = [folder / "val_annotations.txt"]
    elif any(entry.name.startswith("ILSVRC2012_val") for entry in entries(folder)):
        # Kaggle puts it beside ILSVRC/, four levels up.
        spellings = Path(os.path.abspath(folder)), folder.resolve()
        above = [parent for path in spellings for parent in (path, *path.parents[:4])]
        candidates = [parent / "LOC_val_solution.csv" for parent in above]
    for path in candidates:
        check_link(path)
    return next((path for path in candidates if path.is_file()), None)


def read_label_file(folder: Path, table: Path) -> Listing:
    """Each line of `table` begins with an image's name and its class."""
    passed_over: Counter[str] = Counter()
    paths = list(list_images(folder, passed_over))
    passed_over -= Counter([".txt"] if table.name == "val_annotations.txt" else [])
    classes = _classes_by_image(table)
    stems = [_stem(os.path.basename(path)) for path in paths]
    if unlabelled := [path for path, stem in zip(paths, stems) if stem not in classes]:
        raise ValueError(
            f"{table} has no label for {len(unlabelled)} of the {len(paths)} images, such as "
            f"{unlabelled[0]}"
        )
    if absent := sorted(set(classes) - set(stems)):
        log_warning(
            f"{len(absent)} images of {table} are missing, such as {absent[0]}",
            "images-are-left-out",
        )
    labels, names = number_classes([classes[stem] for stem in stems])
    kind = f"images labelled by {table.name}"
    return Listing(FileReader(paths, labels.tolist()), names, kind, str(folder), passed_over)


def _classes_by_image(table: Path) -> dict[str, str]:
    classes: dict[str, str] = {}
    for number, line in enumerate(read_text(table).splitlines(), 1):
        # Neither names nor classes hold a separator, so any that a spreadsheet chose will do.
        words = re.findall(r"[^\s,;|\"']+", line)
        if len(words) < 2 or not re.search(r"\d", words[0]):  # a header has no image's number
            continue
        if classes.setdefault(_stem(words[0]), words[1]) != words[1]:
            raise ValueError(f"{table}, line {number}: {words[0]} already has another class")
    return classes


def _stem(name: str) -> str:
    return os.path.splitext(name)[0] if is_image(name) else name
