"""Find which splits a folder holds, and in what form."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from deq._core.checks import nearest
from deq.config.schema import DataConfig
from deq.data.files import entries, image_files, is_image, require_folder
from deq.data.readers.folder import read_class_folders
from deq.data.readers.label_file import find_label_file, read_label_file
from deq.data.readers.listing import Listing
from deq.data.readers.parquet import read_parquet
from deq.data.readers.shards import series
from deq.data.readers.webdataset import read_webdataset

TRAIN, VALIDATION, TEST = ("train", "training"), ("val", "validation", "valid"), ("test", "testing")
_SPLITS = (*TRAIN, *VALIDATION, *TEST)
_SHARDS = (".tar", ".parquet")

Source = Path | list[Path]
"""A folder, or shards."""


@dataclass
class Layout:
    """`root` is the folder that holds the splits, which may lie below the one that was named."""

    root: Path
    shards: list[Path]

    @classmethod
    def of(cls, root: Path) -> Layout:
        require_folder(root, "data.root")
        for _ in range(4):
            if (inner := _wrapped(root)) is None:
                break
            root = inner
        return cls(root, _shards_in(root))

    def find(self, names: tuple[str, ...]) -> Source | None:
        """The first of these splits that is there."""
        folders = [entry.name for entry in entries(self.root) if entry.is_dir()]
        for name in names:
            spelled = [name, *(folder for folder in folders if folder.lower() == name.lower())]
            for folder in (self.root / spelling for spelling in spelled):
                if folder.is_dir():
                    return folder
        for name in names:
            if shards := [shard for shard in self.shards if _is_of_split(shard, name)]:
                # train_small-0.tar is another split than train-0.tar.
                exact = [s for s in shards if series(s).lower().endswith(name.lower())]
                return exact or shards
        return None

    def require(self, name: str, key: str) -> Source:
        """The split that a setting names."""
        if (source := self.find((name,))) is not None:
            return source
        known = [entry.name for entry in entries(self.root) if entry.is_dir()]
        known += [split for split in _SPLITS if self.shards and self.find((split,))]
        hint = f"; did you mean {nearest(name, known)}?" if known else ""
        raise FileNotFoundError(f"{key} is {name}, but {self.root} has no such split{hint}")

    def is_class(self, source: Source) -> bool:
        """Whether a folder is a class that happens to be named like a split, as CIFAR-100's
        `train` is. It then holds images, and so does a neighbour with an ordinary name."""
        if isinstance(source, list) or not _holds_images(source) or find_label_file(source):
            return False
        others = (e for e in entries(self.root) if e.is_dir() and e.name.lower() not in _SPLITS)
        return any(_holds_images(Path(entry.path)) for entry in others)

    def whole(self) -> Source:
        """All the data, which must have no splits."""
        for name in _SPLITS:
            if (source := self.find((name,))) is not None and not self.is_class(source):
                raise ValueError(
                    f"{self.root} has the split {name}, but none called train; name the one to "
                    "use with --data.train_split, or for validate with --split"
                )
        for entry in entries(self.root):
            if Path(entry.path, "train").is_dir():
                raise ValueError(
                    f"{self.root} holds data sets rather than classes; did you mean {entry.path}?"
                )
            like_split = set(_words(entry.name)) & {*_SPLITS, "dev", "eval"}
            if like_split and entry.is_dir() and _has_only_class_folders(Path(entry.path)):
                raise ValueError(
                    f"{entry.path} looks like a split rather than a class; name the splits with "
                    "--data.train_split and --data.val_split, or for validate with --split"
                )
        return self.root

    def unused(self, *sources: Source | None) -> list[Path]:
        """What lies beside these splits."""
        used = [path for s in sources if s for path in (s if isinstance(s, list) else [s])]
        if self.root in used:
            return []
        taken = {*used, *(parent for path in used for parent in path.parents)}
        return [path for entry in entries(self.root) if (path := Path(entry.path)) not in taken]


def read_source(source: Source, data: DataConfig) -> Listing:
    """List one split, with the reader for its form."""
    if isinstance(source, Path):
        source = _undoubled(source)
        if table := find_label_file(source):
            return read_label_file(source, table)
        # Archives may lie beside the class folders that were unpacked from them.
        if _has_class_folders(source):
            return read_class_folders(source)
        if not (shards := _shards_in(source)):
            return read_class_folders(source)  # This raises an error that explains what is missing.
        source = shards
    if len({shard.suffix.lower() for shard in source}) > 1:
        raise ValueError(
            f"{source[0].parent} has both .tar and .parquet files; keep one kind there"
        )
    if source[0].suffix.lower() == ".tar":
        return read_webdataset(source, data.cache)
    return read_parquet(source, data)


def _wrapped(folder: Path) -> Path | None:
    """The folder that the data is in, if `folder` only wraps it, as archives and the hub do."""
    for inner in (folder / "ILSVRC/Data/CLS-LOC", folder / "Data/CLS-LOC"):  # Kaggle's ImageNet
        if inner.is_dir():
            return inner
    found = entries(folder)
    folders = [Path(entry.path) for entry in found if entry.is_dir()]
    if any(inner.name.lower() in _SPLITS for inner in folders):
        return None
    if (folder / "data").is_dir() and _shards_in(folder / "data"):
        return folder / "data"
    if len(folders) != 1 or _holds_images(folders[0]) or find_label_file(folder):
        return None
    if _shards_in(folder) and not _has_class_folders(folders[0]):
        return None
    return folders[0] if entries(folders[0]) else None


def _shards_in(folder: Path) -> list[Path]:
    files = (entry for entry in entries(folder) if entry.name.lower().endswith(_SHARDS))
    return [Path(entry.path) for entry in files if not entry.is_dir()]


def _is_of_split(shard: Path, name: str) -> bool:
    """In `my-test-set-train-0000.tar`, the split is the last word that can be one."""
    words = [word for word in _words(shard.stem) if word in _SPLITS]
    if name.lower() in _SPLITS:
        return words[-1:] == [name.lower()]
    return bool(re.search(rf"(?<![a-z]){re.escape(name.lower())}(?![a-z])", shard.stem.lower()))


def _words(name: str) -> list[str]:
    return re.split(r"[\W\d_]+", name.lower())


def _undoubled(folder: Path) -> Path:
    """An archive that is unpacked into a folder of its own name gives train/train/."""
    inner = [Path(entry.path) for entry in entries(folder) if entry.is_dir()]
    doubled = inner == [folder / folder.name] and not _holds_images(inner[0])
    return inner[0] if doubled else folder


def _has_only_class_folders(folder: Path) -> bool:
    folder = _undoubled(folder)
    return not _holds_images(folder) and sum(entry.is_dir() for entry in entries(folder)) > 1


def _holds_images(folder: Path) -> bool:
    return any(is_image(entry.name) for entry in entries(folder))


def _has_class_folders(folder: Path) -> bool:
    return any(entry.is_dir() and next(image_files(entry.path), None) for entry in entries(folder))
