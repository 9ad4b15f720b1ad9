"""Choose the reader for the data that a config names."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from deq._core.checks import nearest
from deq.config.schema import DataConfig
from deq.data.readers.base import Reader
from deq.data.readers.digits import digits
from deq.data.readers.folder import require_folder, scan
from deq.data.readers.torchvision_sets import TORCHVISION, torchvision_set

_NAMES = ("digits", "folder", *TORCHVISION)


def create_reader(
    data: DataConfig, train: bool, class_names: Sequence[str] | None = None
) -> tuple[Reader, list[str]]:
    """One split and its class names. Class folders are labelled by `class_names`, if given."""
    if data.name not in _NAMES:
        raise ValueError(
            f"unknown data.name {data.name}; did you mean {nearest(data.name, _NAMES)}?"
        )
    if data.root is None and data.name == "digits":
        return digits(train)
    if data.root is None and data.name == "folder":
        raise ValueError("these images are not built in; pass --data.root, with train/ and val/")
    root = Path(data.root or "data").expanduser()
    if data.name in TORCHVISION and not (root / "train").is_dir():
        if data.root is not None:  # so that a slip of the finger doesn't start a download
            require_folder(root, "data.root")
        return torchvision_set(data.name, root, train)
    require_folder(root, "data.root")
    split = root / ("train" if train else "val")
    require_folder(split, "data.root must hold train/ and val/, but")
    return scan(split, class_names)
