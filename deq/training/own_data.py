"""A user's `LightningDataModule` as the data of a run."""

from __future__ import annotations

import dataclasses
import itertools
import logging
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from filelock import FileLock
from pytorch_lightning.utilities.model_helpers import is_overridden

from deq._core.advice import log_warning
from deq._core.trees import tensors
from deq.config.components import Component, instantiate
from deq.config.schema import Config, DataConfig
from deq.data.classes import numbered_classes
from deq.data.own_loaders import MapLoader, for_evaluation, is_map_style
from deq.data.seeds import seeded
from deq.data.streams import LoaderStream, Stream, length_of
from deq.training.collectives import all_reduce_sum, gather_objects, world_size
from deq.training.feed import Feed, on_device, undisturbed
from deq.training.plan import Plan, device_share

log = logging.getLogger(__name__)

_FOR_IMAGES = (
    "augment",
    "randaugment",
    "color_jitter",
    "random_erasing",
    "train_split",
    "val_split",
)


def build_data(config: Config, world: int = 1, batch: int | None = None) -> Any:
    """The class that the user's config names. It gets those of the data keys that it has arguments
    for, so that they may change as they do for images."""
    data = config.data
    offered = {"batch_size": batch or device_share(config, world)[0], "num_workers": data.workers}
    offered |= dict.fromkeys(("root", "data_dir"), data.root)  # type: ignore[arg-type]
    given: dict[str, Any] = {name: value for name, value in offered.items() if value is not None}
    with seeded(config.seed):
        component = Component(data.class_path, data.init_args)
        return instantiate(component, "data.class_path", pl.LightningDataModule, **given)


def prepare(data: Any) -> None:
    """Call `prepare_data`, which may download, in one of this machine's processes at a time."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            name = f"shine-deq-{zlib.crc32(type(data).__qualname__.encode())}.lock"
            stack.enter_context(FileLock(Path(tempfile.gettempdir(), name), fallback_to_soft=False))
        data.prepare_data()


def named_loaders(data: Any, method: str, seed: int) -> dict[str, Any]:
    """What a method such as `val_dataloader` gives, by the name that its figures get."""
    if not is_overridden(method, data, pl.LightningDataModule):
        raise ValueError(f"data.class_path: {type(data).__name__} needs a method {method}")
    with seeded(seed):
        found = getattr(data, method)()
    if isinstance(found, Mapping):
        return {str(name): loader for name, loader in found.items()}
    is_several = isinstance(found, list | tuple) and not tensors(found)
    return {f"dataloader_idx_{n}": each for n, each in enumerate(found if is_several else [found])}


class OwnData(pl.LightningDataModule):
    """It offers a run what `RunDataModule` does. The ranks must have met."""

    class_counts = None

    def __init__(self, config: Config, trainer: pl.Trainer) -> None:
        super().__init__()
        self.unreadable: list[str] = []
        self._ranks = trainer.global_rank, trainer.world_size
        self._device = trainer.strategy.root_device
        self.own = own = build_data(config, trainer.world_size)
        own.trainer = trainer
        if trainer.local_rank == 0 if own.prepare_data_per_node else trainer.is_global_zero:
            with seeded(config.seed):
                prepare(own)
        gather_objects(None)  # The others wait for that.
        with seeded(config.seed):  # so that a random split is the same at each start
            own.setup("fit")
        self.config = self._settled(config)
        self._open()
        self._measure()
        for name in _FOR_IMAGES:
            if getattr(config.data, name) != getattr(DataConfig, name):
                log_warning(
                    f"data.{name} is not applied to data.class_path", "a-setting-has-no-effect"
                )

    def _settled(self, config: Config) -> Config:
        count = config.data.num_classes or getattr(self.own, "num_classes", None)
        names = getattr(self.own, "class_names", None)
        self.class_names = (
            numbered_classes(int(count or 0)) if names is None else list(map(str, names))
        )
        self.num_classes = len(self.class_names)
        labels: Any = "masks" if config.data.labels == "masks" else "classes"
        data = dataclasses.replace(config.data, labels=labels, num_classes=self.num_classes or None)
        return dataclasses.replace(config, data=data)

    def _open(self) -> None:
        config, world = self.config, self._ranks[1]
        training, self._validation = (
            named_loaders(self.own, f"{split}_dataloader", config.seed)
            for split in ("train", "val")
        )
        if len(training) != 1:
            raise ValueError("data.class_path must give one training loader, not several")
        (self._loader,), self._parts = training.values(), device_share(config, world)[1]
        self._stream, self.inexact = _open_stream(
            self._loader, config.seed, self._ranks, self._parts
        )

    def _measure(self) -> None:
        config, world = self.config, self._ranks[1]
        loader, stream, parts = self._loader, self._stream, self._parts
        self.fingerprint = _checksum(loader, stream)
        if world > 1 and len(set(gather_objects(_checksum(None, stream)))) == 1:
            log_warning(
                "All ranks get the same first batch. A loader that is not map-style must give each "
                "rank its own share, by self.trainer.global_rank",
                "the-ranks-have-the-same-data",
            )
        sizes = gather_objects((stream.length, _samples_in(loader, stream.sample)))
        self.plan = _plan(config, min(n or 0 for n, _ in sizes), sizes[0][1], parts, world)
        self.feed, self.loader_names = Feed(stream, self.plan, self.own), list(self._validation)
        counts = (
            length_of(getattr(x, "dataset", None)) for x in (loader, *self._validation.values())
        )
        self._identity = dict(
            zip(("training", "validation"), gather_objects([n or 0 for n in counts])[0])
        )

    def report(self) -> None:
        count = f"{self._identity['training']:,}" if self._identity["training"] else "a stream of"
        log.info("Found %s: %s training samples", type(self.own).__name__, count)
        if self.inexact:
            log_warning(
                f"A resume of this run is not exact, since {self.inexact}",
                "the-resume-is-not-exact",
            )

    def sample(self) -> Any:
        """A training batch on the CPU."""
        with undisturbed(self.own):
            return on_device(self.own, self.feed.stream.sample, torch.device("cpu"))

    def try_out(self, model: torch.nn.Module, task: Any) -> None:
        """Call the model once, on the CPU."""
        task(model, task.unpack(self.sample())[0])

    def identity(self, as_earlier: bool = False) -> dict[str, int]:
        return self._identity

    def train_dataloader(self) -> Feed:
        return self.feed.for_epoch(self.trainer)

    def val_dataloader(self) -> list[Any]:
        seed, loaders = self.config.seed, enumerate(self._validation.values())
        return [
            Evaluation(self.own, each, index, seed, self._device, self._ranks)
            for index, each in loaders
        ]

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch  # Our loaders have called the user's hooks, with their generators seeded.

    def teardown(self, stage: str) -> None:
        self.feed.stream.close()
        self.own.teardown(stage)

    def state_dict(self) -> dict[str, Any]:
        return {"unreadable": []}  # `run_state` saves the user's own, if it is plain data.

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state := state_dict.get("own_data"):
            self.own.load_state_dict(state)
            self._open()  # Its loaders may depend on that.
            self.feed.stream = self._stream


class Evaluation:
    """One of a data module's loaders for evaluation, divided among the ranks. A rank that has had
    its last batch gives empty ones, until all have."""

    def __init__(
        self,
        data: Any,
        loader: Any,
        index: int,
        seed: int,
        device: torch.device,
        ranks: tuple[int, int] = (0, 1),
    ) -> None:
        self._data, self._index, self._seed, self._device = data, index, seed, device
        self._loader = loader
        if is_map_style(loader):
            self._loader = for_evaluation(loader, seed, *ranks, _differs_by_rank(loader))

    def __iter__(self) -> Iterator[Any]:
        with seeded(self._seed):
            batches = iter(self._loader)
        for number in itertools.count():
            with seeded(self._seed, number, 9):
                if (batch := next(batches, None)) is not None:
                    batch = on_device(self._data, batch, self._device, self._index)
            if not all_reduce_sum([float(batch is not None)], self._device)[0]:
                return
            yield () if batch is None else batch


def _differs_by_rank(loader: Any) -> bool:
    """Whether the data module has given each rank a data set of its own."""
    if world_size() == 1:
        return False
    first, again = (_checksum(loader, None) for _ in range(2))
    ranks = gather_objects((length_of(loader.dataset), first, first == again))
    lengths, checksums, repeatable = zip(*ranks)
    return len(set(lengths)) > 1 or (all(repeatable) and len(set(checksums)) > 1)


def _open_stream(
    loader: Any, seed: int, ranks: tuple[int, int], parts: int
) -> tuple[Stream, str | None]:
    """The stream, and why it can't be resumed exactly if it can't."""
    if not is_map_style(loader):
        plain = LoaderStream(loader, seed, ranks[0])
        lacks = "its training loader is not map-style and has no state_dict, so it begins again"
        return plain, None if plain.is_stateful else lacks
    mapped = MapLoader(loader, seed, *ranks, _differs_by_rank(loader))
    stream, again = mapped.stream(parts), mapped.stream(parts)
    if mapped.is_repeatable() and _checksum(None, stream) == _checksum(None, again):
        return stream, None
    return stream, "its data set or sampler draws from a random generator of its own"


def _checksum(loader: Any, stream: Stream | None) -> int:
    """Of a map-style loader's first sample, or else of the stream's first batch."""
    batch = None if stream is None else stream.sample
    if is_map_style(loader):
        with suppress(Exception), seeded(0):  # Its keys needn't be numbers.
            sample = loader.dataset[0]
            batch = loader.collate_fn(sample if loader.batch_sampler is None else [sample])
    parts = tensors(batch) or tensors(getattr(batch, "to_dict", dict)())
    rounded = (part.detach().to_dense().real.cpu().bfloat16().float() for part in parts)
    return zlib.crc32(b"".join(part.numpy().tobytes() for part in rounded))


def _samples_in(loader: Any, batch: Any) -> int:
    stated = getattr(loader, "batch_size", None)
    return stated or next((len(part) for part in reversed(tensors(batch)) if part.ndim), 1)


def _plan(config: Config, length: int, size: int, parts: int, world: int) -> Plan:
    """The loader decides the batch. An epoch of a stream with no length is as the settings say."""
    trainer, batch = config.trainer, size * parts * world
    if not (steps := length // parts or trainer.limit_train_batches or trainer.max_steps):
        raise ValueError(
            "the training loader has no length; say how long an epoch is with "
            "trainer.limit_train_batches, or the whole run with trainer.max_steps"
        )
    data = dataclasses.replace(config.data, batch_size=batch, device_batch_size=None)
    trainer = dataclasses.replace(trainer, accumulate_grad_batches=parts)
    plan = Plan(dataclasses.replace(config, data=data, trainer=trainer), steps * batch, world)
    if batch != config.data.batch_size:
        plan.notes.append(
            f"The loader's batches of {size} make a step of {batch}, not data.batch_size."
        )
    return plan
