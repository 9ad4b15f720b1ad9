"""Find the folders of a segmentation set, and pair each image with its mask."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from deq.config.yaml_files import read_text
from deq.data.files import entries, image_files
from deq.data.readers.folder import list_images
from deq.data.readers.layout import TEST, TRAIN, VALIDATION

_MASK_FOLDERS = ("masks", "annotations", "labels", "mask", "annotation", "label")
_MASK_ENDINGS = ("_mask", "_label", "_labels", "_gt", "_seg", "_segmentation", "_L")
# Cityscapes' two archives may be unpacked into one folder, or each into a folder of its own name.
_CITYSCAPES = ("leftImg8bit", "gtFine")


@dataclass
class Pairs:
    """The paths of images, each with the path of its mask."""

    files: list[tuple[str, str]]
    source: str
    passed_over: Counter[str] = field(default_factory=Counter)


@dataclass
class MaskLayout:
    """`sides` are the folders of all images and all masks, unless each split has its own two."""

    root: Path
    sides: tuple[Path, Path] | None
    cityscapes: bool = False

    @classmethod
    def of(cls, root: Path) -> MaskLayout | None:
        """The layout, or `None` if `root` holds no masks."""
        for _ in range(4):
            folders = _folders(root) if root.is_dir() else {}
            images, masks = (_cityscapes_folder(root, name) for name in _CITYSCAPES)
            if images and masks:
                return cls(root, (images, masks), cityscapes=True)
            if found := images or masks:
                raise FileNotFoundError(
                    f"{root} has Cityscapes' {found.name}/ but not its {_CITYSCAPES[bool(images)]}/"
                    "; unpack both archives there"
                )
            if sides := _sides(root):
                return cls(root, sides)
            splits = (*TRAIN, *VALIDATION, *TEST)
            # Splits may have any names. Ten or more folders are taken for classes instead, and a
            # single one for a wrapper.
            inner = (
                path for name, path in folders.items() if name in splits or 1 < len(folders) < 10
            )
            if any(map(_sides, inner)):
                return cls(root, None)
            if len(folders) != 1:
                break
            (root,) = folders.values()  # An archive often wraps its contents in a folder.
        return None

    def split_names(self) -> list[str]:
        """The folders that may be splits."""
        return [path.name for path in _folders(self.sides[0] if self.sides else self.root).values()]

    def find(self, names: tuple[str, ...]) -> Pairs | None:
        """The first of these splits that is there."""
        for name in (name.lower() for name in names):
            if self.sides is None and (folder := _folders(self.root).get(name)):
                if (sides := _sides(folder)) is None:
                    raise FileNotFoundError(
                        f"{folder} needs images/, and beside it masks/ or annotations/ with masks"
                    )
                return self._pair(*sides)
            if self.sides and (images := _folders(self.sides[0]).get(name)):
                masks = _folders(self.sides[1]).get(name, self.sides[1] / images.name)
                return self._pair(images, masks)
        return None

    def whole(self) -> Pairs:
        """All the pairs, which must have no splits."""
        splits = [name for name in self.split_names() if name.lower() in (*VALIDATION, *TEST)]
        if self.sides is None or splits:
            raise ValueError(
                f"{self.root} has the split {(splits or self.split_names())[0]}, but none called "
                "train; name the one to use with --data.train_split, or for validate with --split"
            )
        return self._pair(*self.sides)

    def class_names(self) -> list[str] | None:
        """The lines of `classes.txt`, if there is one."""
        path = self.root / "classes.txt"
        return read_class_names(path) if path.is_file() else None

    def _pair(self, images: Path, masks: Path) -> Pairs:
        passed_over: Counter[str] = Counter()
        by_name: dict[str, list[str]] = {}
        for path in list_images(masks, passed_over) if masks.is_dir() else ():
            by_name.setdefault(_name(path, masks), []).append(path)
        files, missing = [], []
        names = {path: _name(path, images) for path in list_images(images, passed_over)}
        taken = set(names.values())
        for path, name in names.items():
            wanted = [name + os.path.splitext(path)[1], name, *(name + e for e in _MASK_ENDINGS)]
            if self.cityscapes:
                wanted = [name.removesuffix("_leftImg8bit") + "_gtFine_labelIds"]
            # a_L.png is no mask of a.jpg if there is an image a_L.jpg.
            own = (each for each in wanted if each == name or each not in taken)
            found = [mask for each in own for mask in by_name.get(each, ())]
            if len(found) > 1:
                raise ValueError(f"{path} has two masks, {found[0]} and {found[1]}; remove one")
            if found:
                files.append((path, found[0]))
            else:
                missing.append((path, masks / f"{wanted[0] if self.cityscapes else name}.png"))
        if missing:
            others = f", and {len(missing) - 1:,} more images have none" if missing[1:] else ""
            raise FileNotFoundError(
                f"{missing[0][0]} has no mask; expected {missing[0][1]}{others}"
            )
        if not files:
            raise ValueError(f"{images} holds no images")
        spare = sum(map(len, by_name.values())) - len({mask for _, mask in files})
        if spare and not self.cityscapes:  # Cityscapes has two other pictures beside each mask.
            passed_over["masks without an image"] += spare
        return Pairs(files, f"{images} with {masks}", passed_over)


def read_class_names(path: Path) -> list[str]:
    """A text file of one name a line."""
    lines = (unicodedata.normalize("NFC", line).strip() for line in read_text(path).splitlines())
    return [line for line in lines if line]


def _folders(root: Path) -> dict[str, Path]:
    return {e.name.lower(): Path(e.path) for e in entries(root, False) if e.is_dir()}


def _sides(root: Path) -> tuple[Path, Path] | None:
    if not any((root / name).is_dir() for name in ("images", "Images", "IMAGES")):
        return None
    folders = _folders(root)
    # Folders of these names may hold JSON or XML files instead.
    masks = (folders[name] for name in _MASK_FOLDERS if name in folders)
    found = next((folder for folder in masks if next(image_files(folder), None)), None)
    return None if found is None else (folders["images"], found)


def _cityscapes_folder(root: Path, name: str) -> Path | None:
    places = (root / name, root / f"{name}_trainvaltest" / name)
    return next((place for place in places if place.is_dir()), None)


def _name(path: str, folder: Path) -> str:
    """A file's path inside `folder`, without its ending."""
    # macOS spells accents as two characters, and other systems as one.
    return unicodedata.normalize("NFC", os.path.splitext(path[len(str(folder)) + 1 :])[0])
