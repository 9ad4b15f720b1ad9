"""Listing a user's folders."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from deq._core.checks import nearest

_ENDINGS = "jpg jpeg jpe jfif png bmp gif tif tiff webp ppm pgm pbm avif"
_SUFFIXES = tuple(f".{ending}" for ending in _ENDINGS.split())
_CLUTTER = ("__MACOSX", "@eaDir", "lost+found")


def entries(folder: str | Path, check_links: bool = True) -> list[os.DirEntry[str]]:
    """What a folder holds, sorted, without hidden files and the clutter of file managers."""
    with os.scandir(folder) as found:
        kept = [e for e in found if e.name[0] != "." and e.name not in _CLUTTER]
    kept.sort(key=lambda entry: entry.name)
    for entry in kept:
        if check_links and entry.is_symlink():
            check_link(entry.path)
    return kept


def folders_in(folder: Path, check_links: bool = False) -> list[Path]:
    """The folders among its `entries`."""
    return [folder / entry.name for entry in entries(folder, check_links) if entry.is_dir()]


def holds_images(folder: Path) -> bool:
    """Whether a folder has images of its own, rather than only in its folders."""
    return any(is_image(entry.name) for entry in entries(folder))


def check_link(path: str | Path) -> None:
    """Raise for a link to nothing, which often means that a disk isn't mounted."""
    if os.path.islink(path) and not os.path.exists(path):
        raise FileNotFoundError(
            f"{path} is a link to {os.readlink(path)}, which does not exist; mount its disk, or "
            "remove the link"
        )


def is_image(name: str) -> bool:
    """Whether a file is named like an image."""
    return name.lower().endswith(_SUFFIXES)


def ending(name: str) -> str:
    """A file's ending, as a report names it."""
    return os.path.splitext(name)[1].lower() or "without an ending"


def walk(
    folder: str | Path, check_links: bool = True, _above: tuple[str, ...] = ()
) -> Iterator[os.DirEntry[str]]:
    """The files in a folder and below it, in a fixed order."""
    real = os.path.realpath(folder)
    if real in _above:  # a link that points back up
        return
    for entry in entries(folder, check_links):
        if entry.is_dir():
            yield from walk(entry.path, check_links, (*_above, real))
        else:
            yield entry


def image_files(folder: str | Path) -> Iterator[str]:
    """The images in a folder and below it. A dead link to one is listed, and fails when read."""
    for entry in walk(folder, check_links=False):
        if is_image(entry.name):
            yield entry.path
        else:
            check_link(entry.path)


def require_folder(path: Path, what: str) -> None:
    """Raise unless `path` is a folder, naming the most similar one that is."""
    if path.is_dir():
        return
    missing = path
    while not missing.parent.is_dir() and missing != missing.parent:
        missing = missing.parent
    check_link(missing)
    if path.exists():
        raise NotADirectoryError(f"{what} {path} is a file; name a folder")
    others = [entry.name for entry in entries(missing.parent, False) if entry.is_dir()]
    hint = f"; did you mean {missing.parent / nearest(missing.name, others)}?" if others else ""
    raise FileNotFoundError(f"{what} {path} is not a folder{hint}")
