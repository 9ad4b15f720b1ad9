"""Which images make up each batch, on each rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class BatchIndices(NamedTuple):
    """Which images make up a batch, where −1 is padding, and a seed for augmenting each."""

    indices: np.ndarray
    seeds: np.ndarray | None = None


def shuffle(count: int, seed: int, epoch: int) -> tuple[np.ndarray, np.ndarray]:
    """An epoch's order of `count` images and a seed for augmenting each, alike on all ranks."""
    generator = np.random.default_rng([seed, epoch])
    return generator.permutation(count), generator.integers(2**62, size=count)


def evaluation_sampler(count: int, size: int, rank: int = 0, world: int = 1) -> list[BatchIndices]:
    """Each image once over all ranks, which are padded to the same number of batches."""
    indices = np.arange(count + -count % world)
    own = np.where(indices < count, indices, -1)[rank::world]
    starts = list(range(0, len(own), size))
    if own[starts[-1]] < 0 and len(starts) > 1 and size > 1:
        starts[-1] -= 1  # so that the last batch is not padding alone
    return [BatchIndices(part) for part in np.split(own, starts[1:])]


def hold_out(labels: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A mask of `share` of each class. A class with two or more images has some on either side."""
    order = np.lexsort((np.random.default_rng(seed).random(len(labels)), labels))
    _, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
    held = np.zeros(len(labels), dtype=bool)
    for start, count in zip(starts, counts):
        held[order[start : start + min(max(round(share * count), 1), count - 1)]] = True
    return held
