"""Write files atomically, and read tensors without trusting the file."""

from __future__ import annotations

import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch


class DamagedFile(ValueError):
    """A file that can't be read at all."""


def write_atomically(path: Path, data: bytes | memoryview, keep_as: Path | None = None) -> None:
    """Replace `path` only once `data` is whole on disk, moving the old file to `keep_as`."""
    if keep_as is None:
        path = path.resolve()  # replace what a link points to, not the link
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_tensors(path: str | Path) -> Any:
    """`torch.load` of plain data only, with its checksums verified."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file")
    with open(path, "rb") as file:
        try:
            # torch.load doesn't notice changed bytes inside a tensor.
            if zipfile.is_zipfile(file) and zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            with warnings.catch_warnings(action="ignore"):
                return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged pickle can raise anything
            raise DamagedFile(
                f"{path} is truncated, damaged, or no checkpoint of plain tensors"
            ) from error
