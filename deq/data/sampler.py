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
    return [BatchIndices(own[start : start + size]) for start in range(0, len(own), size)]
