"""One rank's training batches as an endless stream, whose position can be saved."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

from deq.data.seeds import seeded


class Stream(Protocol):
    """`length` is the batches in one pass over the data, if that is known. `taken` is how many it
    has given."""

    length: int | None
    taken: int

    @property
    def sample(self) -> Any:
        """A batch like the others. Looking at it moves nothing."""

    def __next__(self) -> Any: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def close(self) -> None:
        """End its loading processes. Its position stays."""


class IndexedStream:
    """For data that can begin at any batch. `load(epoch, first, count)` gives those batches."""

    def __init__(self, length: int, load: Callable[[int, int, int], Iterable[Any]]) -> None:
        self.length: Any = length
        self._load, self.taken = load, 0
        self._batches: Iterator[Any] | None = None

    @cached_property
    def sample(self) -> Any:
        return next(iter(self._load(0, 0, 1)))

    def __next__(self) -> Any:
        epoch, first = divmod(self.taken, self.length)
        if self._batches is None or first == 0:
            self._batches = iter(self._load(epoch, first, self.length - first))
        batch = next(self._batches)
        self.taken += 1
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"taken": self.taken}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.taken, self._batches = state["taken"], None

    def close(self) -> None:
        self._batches = None


class LoaderStream:
    """For any iterable, which begins again when it ends. It goes on where it was only if it has
    `state_dict` and `load_state_dict`, as torchdata's loader does."""

    def __init__(self, loader: Any, seed: int, rank: int, stateful: bool = True) -> None:
        self._loader, self._seed = loader, (seed, rank)
        methods = (hasattr(loader, name) for name in ("state_dict", "load_state_dict"))
        self.is_stateful, self.length = stateful and all(methods), length_of(loader)
        self.taken = self._passes = 0
        self._batches: Iterator[Any] | None = None
        self._beginning = self._position()
        self._first: list[Any] = [self._fetch()]
        self.sample = self._first[0]

    def __next__(self) -> Any:
        batch = self._first.pop() if self._first else self._fetch()
        self.taken += 1
        return batch

    def _fetch(self) -> Any:
        with seeded(*self._seed, self.taken, 3):
            for _ in range(3):  # A loader that was saved at its end first gives an empty pass.
                if self._batches is None:
                    for part in (
                        getattr(self._loader, name, None) for name in ("dataset", "sampler")
                    ):
                        getattr(part, "set_epoch", int)(self._passes)
                    self._batches = iter(self._loader)
                with suppress(StopIteration):
                    return next(self._batches)
                self._batches, self._passes = None, self._passes + 1
        raise ValueError(
            "the training loader gives no more batches; it must be able to begin again"
        )

    def _position(self) -> dict[str, Any]:
        own = copy.deepcopy(self._loader.state_dict()) if self.is_stateful else None
        return {"taken": self.taken, "passes": self._passes, "loader": own}

    def state_dict(self) -> dict[str, Any]:
        return self._beginning if self._first else self._position()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.taken, self._passes = state["taken"], state.get("passes", state["taken"])
        self._first, self._batches = [], None
        if self.is_stateful and state.get("loader") is not None:
            self._loader.load_state_dict(state["loader"])

    def close(self) -> None:
        self._batches = None


def length_of(data: Any) -> int | None:
    try:
        return len(data) if isinstance(data, Sized) else None
    except (TypeError, NotImplementedError):  # a DataLoader over a set that has no length
        return None
