"""Open a Parquet file with pyarrow, which is optional."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def open_parquet(path: Path) -> Iterator[Any]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(f"{path} needs pyarrow; run `pip install pyarrow`") from None
    try:
        # With a buffer, a row group is read a page at a time rather than whole.
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield file
    except (pyarrow.ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # the system's fault, and not the file's
            raise
        raise ValueError(f"{path} is truncated, damaged or not Parquet ({error})") from None
