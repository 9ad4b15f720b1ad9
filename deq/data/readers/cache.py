"""Where the indexes of shards are kept, since the data's own folder may be read-only."""

from __future__ import annotations

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path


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


def remove_outdated(entry: Path) -> None:
    """Delete what was cached for earlier versions of the same shard."""
    for path in entry.parent.glob(f"{entry.name.partition('-')[0]}-*"):
        if path.stem != entry.name:
            path.unlink(missing_ok=True)
