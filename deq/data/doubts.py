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
from deq.data.forms import SPLITS, TRAIN, VALIDATION, words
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
    folders = folders_in(split)
    firsts = {path: list(islice(image_files(path), 4)) for path in folders[:_FEW_FOLDERS]}
    for images, masks in permutations(firsts if len(folders) <= _FEW_FOLDERS else (), 2):
        pairs, is_named = (
            list(zip(firsts[images], firsts[masks])),
            _MASK_WORDS.search(masks.name.lower()),
        )
        if pairs and all(
            _go_together(*pair) and _is_mask_of(*pair, bool(is_named)) for pair in pairs
        ):
            where = "" if split == root else "{split}/"
            raise ValueError(
                f"{masks} may hold the masks of {images}. To segment, pass --data.image_folder "
                f"'{where}{images.name}' --data.mask_folder '{where}{masks.name}'; {_AS_CLASSES}"
            )
    for files in firsts.values():
        stems = {Path(file).stem for file in files}
        for mask in (
            stem + end for stem in stems for end in MASK_ENDINGS[:-1] if stem + end in stems
        ):
            log_warning(
                f"Files like {mask} in {Path(files[0]).parent} look like masks, but are taken as "
                "images of that class. To segment, give data.image_folder and data.mask_folder the "
                f"same folder; {_AS_CLASSES}",
                "the-layout-is-in-doubt",
            )
            return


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
