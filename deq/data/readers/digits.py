"""The digits that ship with scikit-learn."""

from __future__ import annotations

import numpy as np

from deq.data.readers.base import ArrayReader


def digits(train: bool) -> tuple[ArrayReader, list[str]]:
    """scikit-learn's 8 × 8 digits, with every fifth image held out."""
    from sklearn.datasets import load_digits  # slow to import, and only this needs it

    data = load_digits()
    chosen = (np.arange(len(data.target)) % 5 != 0) == train
    images = (data.images[chosen, :, :, None] * (255 / 16)).round().astype(np.uint8)
    return ArrayReader(images, data.target[chosen].astype(np.int64)), list("0123456789")
