"""Images in class folders."""

from __future__ import annotations

import logging
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from deq._core.checks import nearest
from deq.data.images import entries, image_files, is_image
from deq.data.readers.base import FileReader

log = logging.getLogger(__name__)


def require_folder(path: Path, what: str) -> None:
    """Raise unless `path` is a folder, naming the most similar one that is."""
    if path.is_dir():
        return
    missing = path
    while not missing.parent.is_dir() and missing != missing.parent:
        missing = missing.parent
    others = [entry.name for entry in entries(missing.parent) if entry.is_dir()]
    hint = f"; did you mean {missing.parent / nearest(missing.name, others)}?" if others else ""
    raise FileNotFoundError(f"{what} {path} is not a folder{hint}")


def scan(folder: Path, class_names: Sequence[str] | None = None) -> tuple[FileReader, list[str]]:
    """List the images in each class folder. Labels index `class_names`, or the sorted folders."""
    found: dict[str, list[str]] = {}
    loose = 0
    for entry in entries(folder):
        if not entry.is_dir():
            loose += is_image(entry)
        elif paths := list(image_files(entry.path)):
            # macOS spells accents as two characters, and other systems as one.
            found.setdefault(unicodedata.normalize("NFC", entry.name), []).extend(paths)
        elif class_names is None:
            log.warning("%s holds no images, so it is not a class", entry.path)
    if not found and loose:
        raise ValueError(
            f"{folder} holds images but no class folders; move each image to "
            f"{folder / '<class>'}/ (for ImageNet, by the labels in its development kit)"
        )
    if not found:
        raise ValueError(f"{folder} holds no images; expected {folder / '<class>' / '<image>'}")
    if loose:
        log.warning("%s holds %d images outside any class folder; they are left out", folder, loose)
    names = sorted(found) if class_names is None else list(class_names)
    labels = {name: label for label, name in enumerate(names)}
    for name in found:
        if name not in labels:
            raise ValueError(
                f"{folder / name} is not one of the {len(names)} training classes; "
                f"remove it, or did you mean {nearest(name, names)}?"
            )
    present = [name for name in names if name in found]
    paths = [path for name in present for path in found[name]]
    return FileReader(paths, [labels[name] for name in present for _ in found[name]]), names
