"""The forms in which common tools write data, and how to know each by its files."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from deq._core.advice import log_warning
from deq.config.schema import DataConfig
from deq.data.files import check_link, entries, folders_in, holds_images, image_files
from deq.data.readers import tables

TRAIN, VALIDATION, TEST = ("train", "training"), ("val", "validation", "valid"), ("test", "testing")
SPLITS = (*TRAIN, *VALIDATION, *TEST)
SHARD_NUMBER = re.compile(r"(\d+)(?:-of-(\d+))?(?:-[0-9a-f]{8,})?$")  # the hub may add a hash
# The folders of images, each with those that its masks may be in.
_SIDES = {
    "images": ("masks", "annotations", "labels", "mask", "annotation", "label"),
    "jpegimages": ("segmentationclasspng", "segmentationclass"),  # Pascal VOC and labelme
    "img_dir": ("ann_dir",),  # mmsegmentation
}
_CITYSCAPES = ("leftImg8bit", "gtFine")
KnownSet = Literal["Cityscapes", "Pascal VOC"] | None


@dataclass(frozen=True)
class Source:
    """One split, and which reader it needs.

    Attributes:
        paths: Its folder, or its shards, or the folders of its images and its masks.
        tables: The files that label its images, or with masks the one that lists them.
        names: The file that names its numbered classes.
        known_set: With masks, the published set whose conventions it follows.
        split: Of a built-in set, `train` or `val`.
    """

    reader: Literal["built-in", "class folders", "table", "tar", "parquet", "masks"]
    paths: tuple[Path, ...]
    tables: tuple[Path, ...] = ()
    names: Path | None = None
    known_set: KnownSet = None
    split: str | None = None

    @property
    def files(self) -> list[Path]:
        names = [self.names] if self.names and self.reader != "class folders" else []
        return [*self.paths, *self.tables, *names]


def overlap(train: Source, val: Source) -> bool:
    """Whether `val` lies inside `train`. Splits that are lists may share their folders."""
    if train.reader == "masks" and train.tables:
        return False
    ours = {path.resolve() for path in train.paths}
    return any(not ours.isdisjoint([p, *p.parents]) for p in map(Path.resolve, val.paths))


def wrapped(folder: Path) -> Path | None:
    """The folder that the data is in, if `folder` only wraps it, as archives and the hub do."""
    for inner in (folder / "ILSVRC/Data/CLS-LOC", folder / "Data/CLS-LOC"):  # Kaggle's ImageNet
        if inner.is_dir():
            return inner
    folders = folders_in(folder, check_links=True)
    if any(inner.name.lower() in SPLITS for inner in folders):
        return None
    if (folder / "data").is_dir() and shards_in(folder / "data"):
        return folder / "data"
    if len(folders) != 1 or holds_images(folders[0]) or _kaggle_table(folder):
        return None
    if shards_in(folder) and not _class_folders(folders[0]):
        return None
    return folders[0] if entries(folders[0]) else None


def sides(root: Path) -> tuple[str, ...]:
    """The folders in `root` that hold the images and the masks, if it has them."""
    # Cityscapes' two archives may be unpacked into one folder, or each into one of its own name.
    places = ((name, f"{name}_trainvaltest/{name}") for name in _CITYSCAPES)
    city = [next((each for each in place if (root / each).is_dir()), "") for place in places]
    if all(city):
        return tuple(city)
    if any(city):
        has, lacks = _CITYSCAPES if city[0] else _CITYSCAPES[::-1]
        raise FileNotFoundError(
            f"{root} has Cityscapes' {has}/ but not its {lacks}/; unpack both archives there"
        )
    folders = {path.name.lower(): path for path in folders_in(root)}
    for images in (name for name in _SIDES if name in folders):
        # Folders of these names may hold JSON or XML files instead.
        for masks in (folders[name] for name in _SIDES[images] if name in folders):
            if next(image_files(masks), None):
                return folders[images].name, masks.name
    return ()


def splits_have_sides(root: Path) -> bool:
    """Splits may have any names. Ten or more folders are taken for classes instead, and a single
    one for a wrapper."""
    folders = folders_in(root)
    splits = (path for path in folders if path.name.lower() in SPLITS or 1 < len(folders) < 10)
    return any(map(sides, splits))


def split_lists(root: Path) -> dict[str, Path]:
    """The text files that name each split's images."""
    folders = (root / name for name in ("splits", "ImageSets", "ImageSets/Segmentation"))
    return {path.stem.lower(): path for folder in folders for path in sorted(folder.glob("*.txt"))}


def with_masks(place: tuple[Path, ...], root: Path) -> Source:
    """`place` is a split's own folder, or its images and masks with any list of them."""
    images, *rest = place
    if not rest:
        if not (inner := sides(images)):
            raise FileNotFoundError(
                f"{images} needs images/, and beside it masks/ or annotations/ with masks"
            )
        if inner[0].lower() != "images" and split_lists(images):
            raise ValueError(f"{images} is a data set with splits of its own; name it as data.root")
        images, *rest = (images / side for side in inner)
    near = [path for path in images.parents if path.is_relative_to(root)]  # A split's own first.
    names = _first_file([*near, root], ("classes.txt", "class_names.txt"))
    is_city, is_voc = _CITYSCAPES[0] in images.parts[-2:], images.name.lower() == "jpegimages"
    known: KnownSet = "Cityscapes" if is_city else "Pascal VOC" if is_voc else None
    return Source("masks", (images, rest[0]), tuple(rest[1:]), names, known)


def with_classes(place: tuple[Path, ...], root: Path, data: DataConfig) -> Source:
    """`place` is a split's folder, or its shards."""
    if place[0].is_dir():
        folder = _undoubled(place[0])
        if found := label_tables(folder, root, data):
            return Source("table", (folder,), found, _names_near(folder))
        # Archives may lie beside the class folders that were unpacked from them.
        if _class_folders(folder) or not (place := shards_in(folder)):
            return Source("class folders", (folder,), names=_names_near(folder))
    if len({shard.suffix.lower() for shard in place}) > 1:
        raise ValueError(f"{place[0].parent} has both .tar and .parquet files; keep one kind there")
    is_tar = place[0].suffix.lower() == ".tar"
    return Source("tar" if is_tar else "parquet", place, names=_names_near(place[0].parent))


def label_tables(folder: Path, root: Path, data: DataConfig) -> tuple[Path, ...]:
    """The tables that label a folder's images, unless its own folders do."""
    if table := _kaggle_table(folder):
        return (table,)
    inner = folders_in(folder)
    if done := [path for path in inner if path.with_name(f"{path.name}_stats.json").exists()]:
        return tuple(path.with_name(f"{path.name}.parquet") for path in done)  # img2dataset's files
    above = [
        path for path in folder.parents if path.is_relative_to(Path(data.root or root).expanduser())
    ]
    outer = _first_file([folder, *above], tables.METADATA)
    each = (_first_file([path], tables.METADATA) for path in inner)
    if not (found := (outer,) if outer else tuple(filter(None, each))):
        return ()
    if not next(image_files(folder), None):
        return ()
    if _class_folders(folder) > 1 and not data.label_column:
        if data.labels == "auto" and (column := tables.other_classes_than_folders(found, folder)):
            raise ValueError(
                f"the folders in {folder} may be the classes, but {found[0]} labels their images "
                f"otherwise; pass --data.label_column {column} to go by it, or --data.labels "
                "classes to go by the folders"
            )
        if data.labels == "auto" and (others := tables.unknown_columns(found[0])):
            log_warning(
                f"The folders in {folder} are taken as classes, and {found[0]} is not used. To go "
                f"by one of its columns ({', '.join(others)}), pass it as --data.label_column; if "
                "the folders are the classes, pass --data.labels classes",
                "the-layout-is-in-doubt",
            )
        return ()
    return found


def _kaggle_table(folder: Path) -> Path | None:
    if [path.name for path in folders_in(folder)] == ["images"]:
        return _first_file([folder], ("val_annotations.txt",))  # Tiny ImageNet
    if not any(entry.name.startswith("ILSVRC2012_val") for entry in entries(folder)):
        return None
    # Kaggle puts it beside ILSVRC/, four levels up.
    spellings = Path(os.path.abspath(folder)), folder.resolve()
    above = [parent for path in spellings for parent in (path, *path.parents[:4])]
    return _first_file(above, ("LOC_val_solution.csv",))


def _first_file(folders: list[Path], names: tuple[str, ...]) -> Path | None:
    for path in (folder / name for folder in folders for name in names):
        check_link(path)
        if path.is_file():
            return path
    return None


def _names_near(folder: Path) -> Path | None:
    in_split = folder.name.lower().startswith(("train", "val", "test"))
    return _first_file([folder, folder.parent][: 1 + in_split], ("classnames.txt", "classes.txt"))


def shards_in(folder: Path) -> tuple[Path, ...]:
    """img2dataset writes a Parquet table beside each tar, which is no shard. Nor is the hub's."""
    names = (e.name for e in entries(folder) if e.name.lower().endswith((".tar", ".parquet")))
    files = [folder / name for name in names if name not in tables.METADATA]
    tars = {path.stem for path in files if path.suffix.lower() == ".tar"}
    return tuple(
        p for p in files if p.is_file() and (p.suffix.lower() == ".tar" or p.stem not in tars)
    )


def shards_of_split(shards: tuple[Path, ...], name: str) -> tuple[Path, ...]:
    """In `my-test-set-train-0000.tar`, the split is the last word that can be one."""
    name = name.lower()
    if name in SPLITS:
        found = [s for s in shards if [w for w in words(s.stem) if w in SPLITS][-1:] == [name]]
    else:
        found = [
            s for s in shards if re.search(rf"(?<![a-z]){re.escape(name)}(?![a-z])", s.stem.lower())
        ]
    # train_small-0.tar is another split than train-0.tar.
    return tuple([shard for shard in found if series(shard).lower().endswith(name)] or found)


def series(shard: Path) -> str:
    """A shard's name without its number."""
    return SHARD_NUMBER.sub("", shard.stem).rstrip("-_. ")


def words(name: str) -> list[str]:
    return re.split(r"[\W\d_]+", name.lower())


def _undoubled(folder: Path) -> Path:
    """An archive that is unpacked into a folder of its own name gives train/train/."""
    inner = folders_in(folder, check_links=True)
    return inner[0] if inner == [folder / folder.name] and not holds_images(inner[0]) else folder


def _class_folders(folder: Path) -> int:
    """How many of its folders hold images, counting no further than two."""
    found = (path for path in folders_in(folder) if next(image_files(path), None))
    return sum(1 for _ in zip(range(2), found))
