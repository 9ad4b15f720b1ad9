"""Calling the user's function so that it is the same function at every step of a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import MethodType
from typing import Any

import torch
from torch import nn

from deq import _compat
from deq._cell import discovery
from deq._cell.errors import explain, refuse_written_arguments, versions
from deq._cell.modes import OrdinaryTensors, autocast_dtype
from deq._cell.modules import HeldModules
from deq._cell.rng import RandomReplay
from deq._core.products import TF32_EPS, rounds_to_tf32
from deq._core.state import detached, tensors


class Cell:
    """`f(z, *args, **keywords)`, in the autocast mode in which it was made. `first` holds further
    keywords for the first call. This base class holds nothing else still; see `EagerCell`."""

    def __init__(
        self,
        f: Callable[..., Any],
        args: tuple[Any, ...],
        device: torch.device,
        name: str = "f",
        keywords: dict[str, Any] | None = None,
        first: dict[str, Any] | None = None,
    ) -> None:
        self.f, self.args, self.device, self.name = f, args, device, name
        self.keywords, self.first = keywords or {}, first or {}
        self.autocast = autocast_dtype(device)
        self.rounding = 0.0 if self.autocast is None else torch.finfo(self.autocast).eps
        """The machine epsilon that float32 is known to be lowered to in the function, or 0."""
        self.calls = 0
        self.writes_state = True
        """Whether the function may write into the state that it is given."""

    def __call__(self, z: Any) -> Any:
        return self.apply(z, self.keywords)

    def apply(self, z: Any, keywords: dict[str, Any]) -> Any:
        if self.autocast is None:
            return self.f(z, *self.args, **keywords)
        with torch.autocast(self.device.type, self.autocast):
            return self.f(z, *self.args, **keywords)

    def hold(self, isolated: bool = False) -> AbstractContextManager[Any]:
        """The context to make calls in. If `isolated`, they leave the random stream where it was
        and SyncBatchNorm doesn't talk to other ranks."""
        return nullcontext()

    def sibling(self, f: Callable[[Any], Any], name: str) -> Cell:
        """A cell for another function of the state, in the same modes."""
        other = type(self)(f, (), self.device, name)
        other.autocast = self.autocast
        return other

    @property
    def couples_samples(self) -> bool:
        """Whether the function is known to mix the samples of a batch."""
        return False

    @property
    def groups(self) -> list[Any]:
        """The process groups in which the function makes collectives."""
        return []

    @property
    def sharded(self) -> bool:
        """Whether FSDP shards its weights."""
        return False

    @property
    def has_statistics(self) -> bool:
        """Whether the function holds running statistics that should move."""
        return False

    def reset_statistics(self) -> None:
        """Make the next call one whose effect on running statistics may be kept."""

    def commit_statistics(self) -> None:
        """Keep the change that the latest call made to the running statistics."""


class EagerCell(Cell):
    """A cell with one dropout mask, one set of normalised weights and paused running statistics.

    The first call is watched, to learn which of these the function has. Later calls pay only for
    what was found.
    """

    copies: OrdinaryTensors | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.modules = HeldModules(self.name)
        self.random: RandomReplay | None = RandomReplay(self.device)
        self._grad = torch.is_grad_enabled()
        self._checkpoints = False

    @contextmanager
    def hold(self, isolated: bool = False, again: bool = False) -> Iterator[None]:
        outside = self.random.state() if self.random and (isolated or again) else None
        with ExitStack() as undo:
            undo.enter_context(_compat.compiler_settings())
            self.modules.open(undo, isolated)
            if not self.calls:
                self._find_modules()
            try:
                yield
            finally:
                if self.random is not None:
                    self.random.restore(outside or self.random.end)
                # Weights cast under no_grad would stay cached without their gradient.
                torch.clear_autocast_cache()

    def hold_again(self) -> AbstractContextManager[Any]:
        """The context for calls that the backward pass repeats. They leave the random stream where
        it was."""
        return nullcontext() if self.modules.is_open else self.hold(again=True)

    def _find_modules(self) -> None:
        if isinstance(self.f, nn.Module):
            self.modules.add(self.f)
        elif _compat.is_compiled(self.f):
            self.modules.compiled = True
        for given in (self.f, *self.args, *self.keywords.values()):
            # A direct call of `forward` runs no hooks, so discovery would miss the module.
            owner = given.__self__ if isinstance(given, MethodType) else None
            if isinstance(owner, nn.Module) and given == owner.forward:
                self.modules.add(owner)
        if self.modules.compiled:
            for module in discovery.reachable((self.f, self.args, self.keywords)):
                self.modules.add(module)

    def __call__(self, z: Any) -> Any:
        self.begin_call()
        try:
            if self.calls == 1:
                result = self._first_call(z)
            elif (self.copies or self._checkpoints) and torch.is_grad_enabled():
                with self.copies or nullcontext(), self._watch(self._checkpoints):
                    result = self.apply(z, self.keywords)
            else:
                result = self.apply(z, self.keywords)
        except RuntimeError as error:
            explain(error, self.name, z, self.args, first=self.calls == 1)
            raise
        if self.calls <= 2:
            self._note_draws()
        return result

    def begin_call(self) -> None:
        """Prepare for one call. This part can't be compiled, so it stays outside the step."""
        self.calls += 1
        if self.random is not None:
            self.random.rewind()

    def _note_draws(self) -> None:
        # Two calls are checked, because the first may take a shortcut.
        if self.random is not None:
            self.random.note_end()
            if self.calls == 2 and not self.random.drew:
                self.random = None

    def _first_call(self, z: Any) -> Any:
        grad, state, inputs = torch.is_grad_enabled(), tensors(z), tensors(self.args)
        before, collectives = versions(state + inputs), _compat.collective_counts()
        # Gradients are on in the first call. A module may cache what it computes now, and that
        # value must still get its gradient.
        with (
            torch.set_grad_enabled(self._grad or grad),
            (grad and self.copies) or nullcontext(),
            self._watch(not self.modules.compiled),
        ):
            result = self.apply(z, self.keywords | self.first)
        self.writes_state = versions(state) != before[: len(state)]
        if versions(inputs) != before[len(state) :]:
            refuse_written_arguments(self.name, self.args, before[len(state) :])
        after = _compat.collective_counts()
        self.modules.join([group for group in after if after[group] != collectives.get(group)])
        if not self.rounding and rounds_to_tf32(self.device, self.modules.convolves):
            self.rounding = TF32_EPS
        return result if grad else detached(result)

    def _watch(self, wanted: bool) -> AbstractContextManager[Any]:
        if not wanted:
            return nullcontext()
        outer = _compat.checkpoint_frame()
        frames = {id(outer): outer, id(None): None}

        def notice(module: nn.Module, running: bool) -> None:
            self.modules.notice(module, running)
            frame = _compat.checkpoint_frame()
            if id(frame) not in frames:
                # The cell checkpoints a part of itself, which the backward pass will run again.
                frames[id(frame)], self._checkpoints = frame, True
                frame.recompute_fn = self.held_again(frame.recompute_fn)

        return discovery.watch(notice)

    def held_again(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, for a call after the solve that must find the modules as they were in it."""

        def again(*args: Any, **kwargs: Any) -> Any:
            with ExitStack() as undo:
                if not self.modules.is_open:
                    self.modules.open(undo, isolated=False)
                return function(*args, **kwargs)

        return again

    def bare(self) -> Cell:
        """The same function for a compiler to trace. Each call needs this cell's `begin_call`."""
        other = Cell(self.f, self.args, self.device, self.name, self.keywords)
        other.autocast, other.rounding = self.autocast, self.rounding
        other.writes_state = self.writes_state
        return other

    def sibling(self, f: Callable[[Any], Any], name: str) -> Cell:
        other = super().sibling(f, name)
        assert isinstance(other, EagerCell)
        other.copies, other._grad = self.copies, True
        return other

    @property
    def couples_samples(self) -> bool:
        return self.modules.couples_samples

    @property
    def groups(self) -> list[Any]:
        return self.modules.groups

    @property
    def sharded(self) -> bool:
        return self.modules.sharded

    @property
    def has_statistics(self) -> bool:
        return bool(self.modules.statistics.pairs)

    def reset_statistics(self) -> None:
        self.modules.statistics.reset()

    def commit_statistics(self) -> None:
        self.modules.statistics.commit()
