"""Where the indexes of shards are kept, since the data's own folder may be read-only."""

from __future__ import annotations

import hashlib
import os
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any


def cache_folder(chosen: str | None) -> Path:
    """`data.cache`, or else the user's cache, or else a temporary folder."""
    if chosen is not None:
        folder = Path(chosen).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    with suppress(OSError, RuntimeError):  # A container may have no home, or a read-only one.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "shine-deq")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    folder = Path(tempfile.gettempdir(), f"shine-deq-{getattr(os, 'getuid', str)()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def cache_entry(folder: Path, shard: Path, *settings: str) -> Path:
    """The stem of a shard's cached files. It changes when the shard does."""
    status = shard.stat()
    place = hashlib.sha256(repr((str(shard.resolve()), settings)).encode()).hexdigest()[:16]
    return folder / f"{place}-{status.st_size}-{status.st_mtime_ns}"


def remove_outdated(*entries: Path) -> None:
    """Delete what was cached for earlier versions of the same shards."""
    current = {entry.name.partition("-")[0]: entry.name for entry in entries}
    for path in entries[0].parent.iterdir():
        if path.stem != current.get(path.name.partition("-")[0], path.stem):
            path.unlink(missing_ok=True)


class Lease:
    """Keeps other jobs from deleting the cached copies of some shards, for as long as it lives.

    Whoever finds no other lease on them removes the copies that are outdated. Where the file system
    has no locks, nothing is removed.
    """

    def __init__(self, folder: Path, shards: Path, entries: Iterable[Path]) -> None:
        name = hashlib.sha256(os.fsencode(shards)).hexdigest()[:16]
        with suppress(OSError, ImportError):
            import fcntl  # Windows lacks it.

            file = os.open(folder / f"{name}.lease", os.O_RDWR | os.O_CREAT, 0o666)
            weakref.finalize(self, os.close, file)
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                remove_outdated(*entries)
            fcntl.flock(file, fcntl.LOCK_SH)

    def __reduce__(self) -> Any:
        return object, ()  # A loading process relies on its parent's.
