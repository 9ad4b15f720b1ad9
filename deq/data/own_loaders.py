"""A user's own loaders: divided among ranks, and able to begin at any batch where they can be."""

from __future__ import annotations

import random
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset

from deq._core.advice import log_warning
from deq.data.loader import create_loader, surviving
from deq.data.seeds import seed_of, seeded
from deq.data.streams import IndexedStream, LoaderStream, Stream, length_of

_PLAIN_SAMPLERS = (torch_data.RandomSampler, torch_data.SequentialSampler, DistributedSampler)
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, torch.Generator)


def is_map_style(loader: Any) -> bool:
    """Whether its batches follow from its dataset, its sampler and its `collate_fn`. A subclass
    that iterates in its own way may do more, though torchdata's only keeps its place."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    is_usual = type(loader).__iter__ is DataLoader.__iter__
    is_usual = is_usual or type(loader).__module__.startswith("torchdata.")
    return is_usual and length_of(loader) is not None


class _Batches(Dataset[Any]):
    """Indexed by a whole batch and its seed, so that a batch is the same in any process."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.dataset, self._collate = loader.dataset, loader.collate_fn
        self._is_batched = loader.batch_sampler is not None

    def __getitem__(self, key: tuple[Any, int]) -> Any:
        indices, seed = key
        with seeded(seed):
            if not self._is_batched:
                return self._collate(self.dataset[indices])
            fetch = getattr(self.dataset, "__getitems__", None)
            return self._collate(fetch(indices) if fetch else [self.dataset[i] for i in indices])

    def __getattr__(self, name: str) -> Any:  # A worker_init_fn takes this for the user's dataset.
        if name.startswith("_") or name == "dataset":
            raise AttributeError(name)
        return getattr(self.dataset, name)


class MapLoader:
    """A map-style `DataLoader`, whose order and augmentation follow from the seed and the epoch."""

    def __init__(
        self, loader: DataLoader[Any], seed: int, rank: int, world: int, is_divided: bool = False
    ) -> None:
        self._loader, self._seed = loader, seed
        self._sampler: Any = (
            loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        )
        self._parts = (self._sampler, getattr(self._sampler, "sampler", None))
        is_divided = is_divided or any(hasattr(part, "num_replicas") for part in self._parts)
        self._first, self._every = (0, 1) if is_divided else (rank, world)
        self._rank = rank if is_divided else 0
        generators = [getattr(part, "generator", None) for part in self._parts]
        self._generators = [each for each in generators if isinstance(each, torch.Generator)]

    def _keys(self, epoch: int) -> list[tuple[Any, int]]:
        for generator in self._generators:
            generator.manual_seed(seed_of(self._seed, epoch, 4))
        for part in self._parts:
            getattr(part, "set_epoch", int)(epoch)
        with seeded(self._seed, epoch, 4):
            batches = list(self._sampler)
        first = seed_of(self._seed, epoch, self._rank, 5)
        return [(batch, first + number) for number, batch in enumerate(batches)]

    def _load(self, keys: list[tuple[Any, int]]) -> Iterator[Any]:
        given, options = self._loader, {}
        if workers := given.num_workers * (len(keys) > 1):
            names = ("prefetch_factor", "multiprocessing_context", "timeout")
            options = {name: getattr(given, name) for name in names}
        options |= {"pin": given.pin_memory, "worker_init": given.worker_init_fn}
        return surviving(partial(create_loader, _Batches(given), workers=workers, **options), keys)

    def stream(self, parts: int = 1, most: int | None = None) -> IndexedStream:
        """For training. A pass leaves out its last batches if they don't fill a step of `parts` on
        each rank."""
        if not (length := min(len(self._sampler) // self._every // parts * parts, most or 2**62)):
            raise ValueError(
                f"the training loader has {len(self._sampler)} batch(es), too few for a step of "
                f"{parts} on each of {self._every} device(s)"
            )

        def load(epoch: int, first: int, count: int) -> Iterator[Any]:
            own = self._keys(epoch)[self._first :: self._every]
            if not most and len(own) > 1.02 * length + parts:
                log_warning(
                    f"The sampler now has {len(own)} batches for each rank, but an epoch keeps the "
                    f"{length} that it first had, so the rest are left out",
                    "a-setting-has-no-effect",
                )
            return self._load(list(islice(cycle(own), first, first + count)))

        return IndexedStream(length, load)

    def is_repeatable(self) -> bool:
        """Whether it keeps to the generators that we seed."""
        is_plain = isinstance(self._parts[1] or self._parts[0], _PLAIN_SAMPLERS)
        has_own = _holds_generator([self._loader.dataset, self._loader.collate_fn], 5)
        return not has_own and (is_plain or repr(self._keys(0)) == repr(self._keys(0)))

    def __iter__(self) -> Iterator[Any]:
        """For evaluation: each batch once over all ranks."""
        return self._load(self._keys(0)[self._first :: self._every])


def _holds_generator(value: Any, depth: int) -> bool:
    """Look through wrappers and transforms, but not through the samples."""
    if isinstance(value, _GENERATORS) or not depth:
        return isinstance(value, _GENERATORS)
    inner = (
        value[:16] if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    )
    is_code = isinstance(value, type | ModuleType)
    return not is_code and any(_holds_generator(each, depth - 1) for each in inner)


def stream_of(loader: Any, seed: int, rank: int, most: int | None = None) -> Stream:
    """The batches of a loader that Lightning has already divided among the ranks."""
    if isinstance(loader, dict) or (
        isinstance(loader, list | tuple) and isinstance(loader[0], DataLoader)
    ):
        raise ValueError("rounds need one training loader, not several")
    if is_map_style(loader):
        return MapLoader(loader, seed, rank, 1, is_divided=True).stream(most=most)
    return LoaderStream(loader, seed, rank, stateful=False)


def for_evaluation(
    loader: DataLoader[Any], seed: int, rank: int, world: int, is_divided: bool = False
) -> MapLoader:
    """A `DistributedSampler` would repeat samples to fill the ranks, so it is left out."""
    batching: Any = loader.batch_sampler
    is_usual = batching is None or type(batching) is torch_data.BatchSampler
    if is_usual and isinstance(getattr(batching, "sampler", loader.sampler), DistributedSampler):
        names = ("collate_fn", "num_workers", "pin_memory", "worker_init_fn")
        size = None if batching is None else batching.batch_size
        loader = DataLoader(loader.dataset, size, **{name: getattr(loader, name) for name in names})
    return MapLoader(loader, seed, rank, world, is_divided)
