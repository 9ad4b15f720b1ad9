"""Pair each image of a split with its mask."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from pathlib import Path

from deq.config.yaml_files import read_text
from deq.data.files import is_image
from deq.data.forms import Source
from deq.data.readers.folder import list_images
from deq.data.readers.listing import Listing
from deq.data.readers.mask_reader import MaskReader

MASK_ENDINGS = ("_mask", "_label", "_labels", "_gt", "_seg", "_segmentation", "_L")


def read_pairs(source: Source) -> Listing:
    """An image without a mask is an error, except in Pascal VOC, where most have none."""
    (images, masks), is_city = source.paths, source.known_set == "Cityscapes"
    passed_over: Counter[str] = Counter()
    names = {path: _name(path, images) for path in list_images(images, passed_over)}
    by_name: dict[str, list[str]] = {}
    if images == masks:
        stems = set(names.values())
        for path in [path for path, name in names.items() if _is_mask_beside(name, stems)]:
            by_name.setdefault(names.pop(path), []).append(path)
    else:
        for path in list_images(masks, passed_over) if masks.is_dir() else ():
            by_name.setdefault(_name(path, masks), []).append(path)
    taken, files, missing = set(names.values()), [], []
    for path, name in _listed(names, source.tables[0]) if source.tables else names.items():
        wanted = [name + os.path.splitext(path)[1], name, *(name + end for end in MASK_ENDINGS)]
        if is_city:
            wanted = [name.removesuffix("_leftImg8bit") + "_gtFine_labelIds"]
        # a_L.png is no mask of a.jpg if there is an image a_L.jpg.
        own = (each for each in wanted if each == name or each not in taken)
        found = [mask for each in own for mask in by_name.get(each, ())]
        if len(found) > 1:
            raise ValueError(f"{path} has two masks, {found[0]} and {found[1]}; remove one")
        if found:
            files.append((path, found[0]))
        else:
            missing.append((path, masks / f"{wanted[0] if is_city else name}.png"))
    if missing and files and source.known_set == "Pascal VOC" and not source.tables:
        passed_over["images without a mask"] += len(missing)
    elif missing:
        others = f", and {len(missing) - 1:,} more images have none" if missing[1:] else ""
        raise FileNotFoundError(f"{missing[0][0]} has no mask; expected {missing[0][1]}{others}")
    if not files:
        raise ValueError(f"{images} holds no images")
    spare = sum(map(len, by_name.values())) - len({mask for _, mask in files})
    if spare and not (is_city or source.tables):  # Cityscapes has two more pictures for each mask.
        passed_over["masks without an image"] += spare
    where = f"{images} with {masks}" + "".join(
        f", as {table} lists them" for table in source.tables
    )
    return Listing(
        MaskReader(files), None, source.known_set or "images with masks", where, passed_over
    )


def _is_mask_beside(name: str, stems: set[str]) -> bool:
    return any(name.endswith(end) and name.removesuffix(end) in stems for end in MASK_ENDINGS)


def _listed(names: dict[str, str], table: Path) -> list[tuple[str, str]]:
    """The images that a text file names, one on each line."""
    lines = (unicodedata.normalize("NFC", line).strip() for line in read_text(table).splitlines())
    wanted = {os.path.splitext(x)[0] if is_image(x) else x for x in lines if x.strip("\x1a")}
    wanted = {name for name in wanted if not name.startswith("#")}
    if not wanted:
        raise ValueError(f"{table} names no images")
    if absent := sorted(wanted - set(names.values())):
        raise FileNotFoundError(
            f"{len(absent):,} images of {table} are missing, such as {absent[0]}"
        )
    return [(path, name) for path, name in names.items() if name in wanted]


def _name(path: str, folder: Path) -> str:
    """A file's path inside `folder`, without its ending."""
    # macOS spells accents as two characters, and other systems as one.
    return unicodedata.normalize("NFC", os.path.splitext(path[len(str(folder)) + 1 :])[0])
