"""Look at a folder, and say what data it holds. The readers decide nothing themselves."""

from __future__ import annotations

import glob
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from deq._core.advice import log_warning
from deq._core.checks import nearest
from deq.config.schema import DataConfig
from deq.data import doubts, forms
from deq.data.files import ending, entries, folders_in, holds_images, require_folder
from deq.data.forms import SPLITS, TEST, TRAIN, VALIDATION, Source
from deq.data.readers.torchvision_sets import TORCHVISION, holds_other_data, holds_set

_NAMES = ("digits", "folder", *TORCHVISION)
_SPLIT = "{split}"


@dataclass(frozen=True)
class Layout:
    """Where the splits are, and how to read them. Without `val`, a part of `train` is held out."""

    train: Source | None
    val: Source | None
    notes: list[str] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)


def resolve(data: DataConfig) -> Layout:
    """The data to train on."""
    if _is_built_in(data):
        return Layout(_built_in(data, "train"), _built_in(data, "val"))
    tree = _Tree.of(data)
    train, val, notes = tree.training(), tree.validation(), []
    if val is not None and forms.overlap(train, val):
        raise ValueError(f"the validation images in {tree.root} are among the training images")
    if val is None and train.paths != (tree.root,) and tree.place(TEST):
        notes.append("The test split is unused; --data.val_split test would validate on it.")
    unused = tree.unused([train, val] if val else [train])
    if folders := [f"{path.name}/" for path in unused if path.is_dir()]:
        notes.append(f"Not used: {', '.join(folders[:8])}")
    return Layout(train, val, notes, Counter(ending(p.name) for p in unused if not p.is_dir()))


def resolve_evaluation(data: DataConfig, root: str | None, split: str | None) -> Layout:
    """The data to measure a trained model on: its run's own, or that of `root` or `split`."""
    own = root is None or Path(root).expanduser().resolve() == Path(data.root or "data").resolve()
    data = replace(data, root=root or data.root)
    if _is_built_in(data):
        if split not in (None, *SPLITS):
            raise ValueError(f"{data.name} has no split {split}, only train and val")
        return Layout(None, _built_in(data, "train" if split in TRAIN else "val"))
    if not own:  # The run's names for its folders hold for other data only if it has them too.
        if data.image_folder and not _matches(
            Path(data.root or "").expanduser(), data.image_folder
        ):
            data = replace(data, image_folder=None, mask_folder=None)
        if data.labels == "classes" and has_masks(replace(data, labels="auto")):
            raise ValueError(f"{root} holds images with masks, but the model is a classifier")
        tree = _Tree.of(data)
        train, val = (
            s if s and tree.place((s,)) else None for s in (data.train_split, data.val_split)
        )
        data = replace(data, train_split=train, val_split=val)
    tree = _Tree.of(data)
    if source := tree.require(split, "--split") if split else tree.validation():
        return Layout(None, source)
    is_whole = not (own or data.train_split or tree.split(TRAIN))
    return Layout(None, tree.training()) if is_whole else Layout(tree.training(), None)


def has_masks(data: DataConfig) -> bool:
    """Whether the data is for segmentation, by its settings or else by its folders."""
    if data.class_path:
        return data.labels == "masks"
    if data.labels != "auto" or data.mask_folder:
        return data.labels != "classes"
    return data.root is not None and Path(data.root).expanduser().is_dir() and _Tree.of(data).masks


def _is_built_in(data: DataConfig) -> bool:
    """Whether the data is the set that `data.name` names, rather than the user's own."""
    if data.name not in _NAMES:
        guess = nearest(data.name, _NAMES)
        raise ValueError(f"unknown data.name {data.name}; did you mean {guess}?")
    is_own = data.labels == "masks" or data.image_folder or data.mask_folder
    if data.root is None and (data.name == "folder" or is_own):
        raise ValueError("these images are not built in; pass --data.root with their folder")
    if data.name not in TORCHVISION or is_own:
        return data.root is None
    root = Path(data.root or "data").expanduser()
    if (root / "train").is_dir() or data.train_split:
        return False
    if data.root is None:
        return True
    require_folder(root, "data.root")  # so that a slip of the finger doesn't start a download
    return holds_set(data.name, root) or not holds_other_data(root)


def _built_in(data: DataConfig, split: str) -> Source:
    if data.train_split or data.val_split:
        raise ValueError(f"{data.name} has fixed splits; unset data.train_split and data.val_split")
    return Source("built-in", (Path(data.root or "data").expanduser(),), split=split)


@dataclass(frozen=True)
class _Tree:
    """`root` holds the splits, and may lie below the folder that was named. `sides` are the places
    of the images and of any masks. A split's name stands for {split} in them, or follows."""

    data: DataConfig
    root: Path
    sides: tuple[str, ...]
    masks: bool

    @classmethod
    def of(cls, data: DataConfig) -> _Tree:
        require_folder(root := Path(data.root or "data").expanduser(), "data.root")
        if data.image_folder or data.mask_folder:
            return cls(data, root, sides := _given_sides(data, root), len(sides) == 2)
        for _ in range(4):
            if data.labels != "classes" and (sides := forms.sides(root)):
                return cls(data, root, sides, masks=True)
            if data.labels != "classes" and forms.splits_have_sides(root):
                return cls(data, root, (_SPLIT,), masks=True)
            if (inner := forms.wrapped(root)) is None:
                break
            root = inner
        if data.labels == "masks":
            raise ValueError(
                f"{root} holds no masks; expected images/ beside masks/, or the folders of Pascal "
                "VOC, mmsegmentation or Cityscapes. Name others with --data.image_folder and "
                "--data.mask_folder"
            )
        return cls(data, root, (".",), masks=False)

    def training(self) -> Source:
        if name := self.data.train_split:
            return self.require(name, "data.train_split")
        return self.split(TRAIN) or self._whole()

    def validation(self) -> Source | None:
        name = self.data.val_split
        return self.require(name, "data.val_split") if name else self.split(VALIDATION)

    def require(self, name: str, key: str) -> Source:
        """The split that a setting names."""
        if place := self.place((name,)):
            return self._source(place)
        known = [*self._folders(self.sides[0]), *self._lists()]
        known += [split for split in SPLITS if self.place((split,))]
        hint = f"; did you mean {nearest(name, known)}?" if known else ""
        raise FileNotFoundError(f"{key} is {name}, but {self.root} has no such split{hint}")

    def split(self, names: tuple[str, ...]) -> Source | None:
        """The first of these splits that is there."""
        place = self.place(names)
        return self._source(place) if place and not self._is_class(place[0]) else None

    def place(self, names: tuple[str, ...]) -> tuple[Path, ...]:
        """The folders, the list or the shards of the first of these splits that is there."""
        for name in names:
            if self._folder(self.sides[0], name).is_dir():
                return tuple(self._folder(side, name) for side in self.sides)
            if listed := self._lists().get(name.lower()):
                return (*(self.root / side for side in self.sides), listed)
        shards = () if self.masks else forms.shards_in(self.root)
        return next(filter(None, (forms.shards_of_split(shards, name) for name in names)), ())

    def _folder(self, side: str, split: str) -> Path:
        exact = self.root / _pattern(side).replace(_SPLIT, split)
        return exact if exact.is_dir() else self._folders(side).get(split.lower(), exact)

    def _folders(self, side: str) -> dict[str, Path]:
        return _matches(self.root, _pattern(side))

    def _lists(self) -> dict[str, Path]:
        """Beside a plain images/, earlier releases passed over the lists, and their runs rely on
        that. So there they count only if a setting names a split."""
        is_plain = self.sides[0].lower() == "images" and not self.data.train_split
        has_sides = self.masks and _SPLIT not in self.sides[0]
        return forms.split_lists(self.root) if has_sides and not is_plain else {}

    def _is_class(self, folder: Path) -> bool:
        """Whether a folder is a class that happens to be named like a split, as CIFAR-100's
        `train` is. It then holds images, and so does a neighbour with an ordinary name."""
        if self.sides != (".",) or not folder.is_dir() or not holds_images(folder):
            return False
        others = (path for path in folders_in(self.root) if path.name.lower() not in SPLITS)
        return any(map(holds_images, others)) and not forms.label_tables(
            folder, self.root, self.data
        )

    def _whole(self) -> Source:
        """All the data, which must have no splits."""
        found = [n for n in SPLITS if (place := self.place((n,))) and not self._is_class(place[0])]
        if found or _SPLIT in self.sides[0]:
            raise ValueError(
                f"{self.root} has the split {[*found, *self._folders(self.sides[0])][0]}, but none "
                "called train; name the one to use with --data.train_split, or for validate with "
                "--split. If these folders are data sets, name one as --data.root"
            )
        source = self._source(tuple(self.root / side for side in self.sides))
        if self.masks and (listed := forms.split_lists(self.root).get("train")):
            log_warning(
                f"{listed} is not used; to go by such lists, pass --data.train_split train",
                "the-layout-is-in-doubt",
            )
        if source.reader == "class folders" and self._is_guessing:
            doubts.about_splits(source.paths[0])
        return source

    @property
    def _is_guessing(self) -> bool:
        return self.data.labels == "auto" and not self.data.image_folder

    def _source(self, place: tuple[Path, ...]) -> Source:
        if self.masks:
            return forms.with_masks(place, self.root)
        source = forms.with_classes(place, self.root, self.data)
        if source.reader == "class folders" and self._is_guessing:
            doubts.about_masks(source.paths[0], self.root)
            doubts.about_parts(source.paths[0])
        if source.reader == "class folders":
            doubts.about_masks_in_classes(source.paths[0])
        return source

    def unused(self, sources: list[Source]) -> list[Path]:
        """What lies beside these splits."""
        used = [path for source in sources for path in source.files]
        if self.root in used:
            return []
        taken = {*used, *(parent for path in used for parent in path.parents)}
        return [
            path for entry in entries(self.root, False) if (path := Path(entry.path)) not in taken
        ]


def _given_sides(data: DataConfig, root: Path) -> tuple[str, ...]:
    images, masks = data.image_folder, data.mask_folder
    if not images or (data.labels == "masks" and not masks):
        raise ValueError("with masks, give both data.image_folder and data.mask_folder")
    if masks and data.labels == "classes":
        raise ValueError("data.mask_folder is for segmentation, but data.labels is classes")
    for key, side in (("data.image_folder", images), ("data.mask_folder", masks)):
        if side and _SPLIT not in side:
            require_folder(root / side, key)
        elif side and not _matches(root, side):
            raise FileNotFoundError(f"{key} is {side}, but {root} has no such folder for any split")
    return (images, masks) if masks else (images,)


def _pattern(side: str) -> str:
    return side if _SPLIT in side else f"{side}/{_SPLIT}"


def _matches(root: Path, side: str) -> dict[str, Path]:
    """The folders that fit `side`, by what stands for {split} in lower case."""
    first, *rest = str(root / side).split(_SPLIT)
    spelled = re.escape(first) + "([^/]*)" + r"(?:\1)".join(map(re.escape, rest))
    paths = sorted(glob.glob("*".join(map(glob.escape, [first, *rest]))))
    found = (re.fullmatch(spelled, path) for path in paths if Path(path).is_dir())
    return {match[1].lower(): Path(match[0]) for match in found if match}
