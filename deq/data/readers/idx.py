"""The IDX files of MNIST and its relatives, bare or gzipped."""

from __future__ import annotations

import gzip
from pathlib import Path

import numpy as np


def read_idx(path: Path) -> np.ndarray:
    try:
        data = (
            path.read_bytes() if path.exists() else gzip.decompress(Path(f"{path}.gz").read_bytes())
        )
        shape = np.frombuffer(data, ">i4", count=data[3], offset=4)
        return np.frombuffer(data, np.uint8, offset=4 + 4 * len(shape)).reshape(shape).copy()
    except (EOFError, ValueError, IndexError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated, or no IDX file") from error
