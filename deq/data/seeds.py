"""Seed the global generators for a while, and put them back."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seed_cpu(seed: int) -> None:
    """Seed the three generators that timm and torchvision draw from."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)


@contextmanager
def keeping_generators() -> Iterator[None]:
    """Put those three generators back afterwards, since they are the user's."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


def seed_of(*numbers: int) -> int:
    """One seed that depends on all these numbers."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


@contextmanager
def seeded(*numbers: int) -> Iterator[None]:
    """Make those generators depend on these numbers alone, for the length of the block."""
    with keeping_generators():
        seed_cpu(seed_of(*numbers))
        yield
