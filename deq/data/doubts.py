"""Folders that would be read as classes, but may be something else.

Strong evidence stops the run, and weak evidence warns. Either names both readings.
"""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import islice, permutations
from pathlib import Path

from PIL import Image

from deq._core.advice import log_warning
from deq.data.files import folders_in, holds_images, image_files
from deq.data.forms import SPLITS, TRAIN, VALIDATION, sides, words
from deq.data.images import UnreadableImage, open_image
from deq.data.readers.pairs import MASK_ENDINGS

_AS_CLASSES = "if they are classes, pass --data.labels classes"
_MASK_WORDS = re.compile("mask|label|annot|seg|truth|(?<![a-z])(gt|ann)(?![a-z])")
_FEW_FOLDERS, _FEW_COLOURS = 12, 160


def about_splits(root: Path) -> None:
    """For a folder with no split of the usual names."""
    folders = folders_in(root)
    for path in folders:
        if (path / "train").is_dir() and not holds_images(path):
            raise ValueError(
                f"{root} seems to hold data sets rather than classes; did you mean {path}? Or "
                f"{_AS_CLASSES}"
            )
    named = [path for path in folders if _split_words(path.name)]
    strong = [path for path in named if _inner_classes(path)] or (named == folders) * named
    if strong:
        raise ValueError(f"{strong[0]} looks like a split rather than a class; {_settle(named)}")
    if (
        1 < len(folders) <= _FEW_FOLDERS
        and len(set.intersection(*map(_inner_classes, folders))) > 1
    ):
        log_warning(
            f"The folders in {root} are taken as classes, but each holds the same folders, as "
            f"splits would. To settle it: {_settle(folders)}",
            "the-layout-is-in-doubt",
        )


def _split_words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?i:(?:set|data|images|imgs)\b)", " ", name)
    return set(words(spaced)) & {*SPLITS, "dev", "eval", "trainval"}


def _inner_classes(folder: Path) -> set[str]:
    """The names of its folders, if it has several and no images of its own."""
    inner = folders_in(folder)
    if inner == [folder / folder.name]:
        return _inner_classes(inner[0])
    return {path.name for path in inner} if len(inner) > 1 and not holds_images(folder) else set()


def _settle(folders: list[Path]) -> str:
    def first(kinds: tuple[str, ...], among: list[Path]) -> list[Path]:
        return sorted(among, key=lambda path: _split_words(path.name).isdisjoint(kinds))[:1]

    train = first(TRAIN, folders)
    chosen = [*train, *first(VALIDATION, [path for path in folders if path not in train])]
    flags = " ".join(f"--data.{k}_split {path.name}" for k, path in zip(("train", "val"), chosen))
    return f"if the folders are splits, pass {flags}, or to validate --split; {_AS_CLASSES}"


def about_masks(split: Path, root: Path) -> None:
    """For a split whose folders would be its classes."""
    folders, where = folders_in(split), "" if split == root else "{split}/"
    if any(path.name.lower() == "jpegimages" for path in folders):
        raise ValueError(
            f"{split} looks like Pascal VOC, but has no masks in SegmentationClass/. Name their "
            f"folder with --data.mask_folder, and --data.image_folder JPEGImages; {_AS_CLASSES}"
        )
    if not folders and (mask := _mask_beside(split)):
        raise ValueError(
            f"{split} has no class folders, and {mask} looks like a mask. To segment, pass "
            "--data.image_folder . --data.mask_folder ."
        )
    few = sorted(folders, key=lambda path: "train" not in path.name) * (
        len(folders) <= _FEW_FOLDERS
    )
    firsts = {path: list(islice(image_files(path), 4)) for path in few}
    for images, masks in permutations(firsts, 2):
        pairs = list(zip(firsts[images], firsts[masks]))
        is_named = bool(_MASK_WORDS.search(masks.name.lower()))
        if pairs and all(_go_together(*pair) and _is_mask_of(*pair, is_named) for pair in pairs):
            names = [where + path.name for path in (images, masks)]
            if all("train" in name for name in names):  # as train/ beside trainannot/
                names = [name.replace("train", "{split}", 1) for name in names]
            raise ValueError(
                f"{masks} may hold the masks of {images}. To segment, pass --data.image_folder "
                f"'{names[0]}' --data.mask_folder '{names[1]}'; {_AS_CLASSES}"
            )
    for path in few:
        if mask := _mask_beside(path):
            log_warning(
                f"Files like {mask} look like masks, but are taken as images of that class. To "
                f"segment, set both data.image_folder and data.mask_folder to .; {_AS_CLASSES}",
                "the-layout-is-in-doubt",
            )
            return


def about_masks_in_classes(split: Path) -> None:
    """No key settles this one: a class takes all the images below its folder."""
    for path in folders_in(split)[:2]:
        if found := sides(path):
            log_warning(
                f"{path / found[1]} seems to hold masks, but they are taken as images of the class "
                f"{path.name}; move such folders out of {split}",
                "the-layout-is-in-doubt",
            )
            return


def about_parts(split: Path) -> None:
    """Large sets are often cut into numbered folders, with their labels in a table."""
    names = {re.sub(r"\d+", "", path.name.lower()) for path in folders_in(split)}
    if len(names) == 1 and {"part", "batch", "chunk", "shard", "images"} & set(words(*names)):
        log_warning(
            f"The folders in {split} are taken as classes, but are named like parts of one set. To "
            f"go by a metadata.csv, name its column with --data.label_column; {_AS_CLASSES}",
            "the-layout-is-in-doubt",
        )


def _mask_beside(folder: Path) -> str | None:
    """One of its first images that is named like the mask of another."""
    files = {Path(file).stem: file for file in islice(image_files(folder), 8)}
    return next(
        (files[stem + e] for stem in files for e in MASK_ENDINGS[:-1] if stem + e in files), None
    )


def _go_together(image: str, mask: str) -> bool:
    first, second = Path(image).stem, Path(mask).stem
    numbers = re.findall(r"\d+", first)
    return second.startswith(first) or bool(numbers and numbers == re.findall(r"\d+", second))


def _is_mask_of(image: str, mask: str, is_named: bool) -> bool:
    """Whether one file is a picture, and the other one of its size with a few flat colours. If its
    folder `is_named` like one of masks, being grey beside colour is enough."""
    with suppress(UnreadableImage):
        first, second = open_image(image), open_image(mask)
        if first.size == second.size:
            ours, theirs = _colours(first), _colours(second)
            is_plainer = second.mode in ("1", "L", "P") and first.mode == "RGB"
            is_flat = theirs < _FEW_COLOURS and ours >= (2 if is_named else 8) * theirs
            return is_flat or (is_named and is_plainer)
    return False


def _colours(image: Image.Image) -> int:
    """How many it has, counting no further than far more than a mask would."""
    most = 8 * _FEW_COLOURS
    return len(
        image.convert("I" if image.mode.startswith("I") else "RGB").getcolors(most) or range(most)
    )
