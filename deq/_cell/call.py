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
from deq._cell.errors import UNKNOWN_GROUPS, explain, refuse_written_arguments
from deq._cell.jacobian import Tracker
from deq._cell.modes import OrdinaryTensors
from deq._cell.modules import HeldModules, Traits
from deq._cell.rng import RandomReplay
from deq._core.advice import Reporter
from deq._core.execution import Execution
from deq._core.precision import EPS, TF32_EPS, Precision
from deq._core.products import rounds_to_tf32
from deq._core.trees import detached, tensors


class Cell:
    """`f(z, *args, **keywords)`, under the caller's autocast. `first` holds further keywords for
    the first call. This base class holds nothing still: see `EagerCell` and `TracedCell`."""

    def __init__(
        self,
        f: Callable[..., Any],
        args: tuple[Any, ...],
        execution: Execution,
        name: str = "f",
        keywords: dict[str, Any] | None = None,
        first: dict[str, Any] | None = None,
    ) -> None:
        self.f, self.args, self.execution, self.name = f, args, execution, name
        self.keywords, self.first = keywords or {}, first or {}
        self.calls, self.traits, self.tracker, self.reporter = 0, Traits(), Tracker(), Reporter()
        self.writes_state = True
        """Whether the function may write into the state that it is given, and so needs a copy."""

    def __call__(self, z: Any) -> Any:
        return self.apply(z, self.keywords)

    def apply(self, z: Any, keywords: dict[str, Any]) -> Any:
        """The bare call."""
        if self.execution.autocast is None:
            return self.f(z, *self.args, **keywords)
        with torch.autocast(self.execution.device.type, self.execution.autocast):
            return self.f(z, *self.args, **keywords)

    def hold(self, isolated: bool = False) -> AbstractContextManager[Any]:
        """The context to make calls in. If `isolated`, they leave the random stream where it was
        and SyncBatchNorm doesn't talk to other ranks."""
        return nullcontext()

    @contextmanager
    def given(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Iterator[None]:
        """Call the function with other inputs for a while."""
        usual, self.args, self.keywords = (self.args, self.keywords), args, keywords
        try:
            yield
        finally:
            self.args, self.keywords = usual

    def sibling(self, f: Callable[[Any], Any], name: str) -> Cell:
        """A cell for another function of the state, which will be differentiated."""
        return type(self)(f, (), self.execution._replace(grad=True), name)

    def precision(self, of_state: Precision) -> Precision:
        """The state's precision, or a coarser one if the function is known to lower float32."""
        device, autocast = self.execution.device, self.execution.autocast
        if autocast is not None:
            return of_state.lowered_to(EPS[autocast])
        if not self.execution.compiled and rounds_to_tf32(device, self.traits.convolves):
            return of_state.lowered_to(TF32_EPS)
        return of_state

    def stored_numbers(self) -> int:
        """Roughly how many numbers the function keeps. A cache makes that grow with each call."""
        return 0

    def reset_statistics(self) -> None:
        """Make the next call one whose effect on running statistics may be kept."""

    def commit_statistics(self) -> None:
        """Keep the change that the latest call made to the running statistics."""


class EagerCell(Cell):
    """A cell with one dropout mask, one set of normalised weights and paused running statistics.

    Its first call is watched, to find its modules and collectives. A first call with keywords of
    its own may skip a part of the function, so then the second is watched too.
    """

    copies: OrdinaryTensors | None = None
    """Under inference mode, what hands the function tensors that autograd can save."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.modules = HeldModules(self.name, self.traits)
        self.random = RandomReplay(self.execution.device)
        self._watched_calls = 2 if self.first else 1
        self._checkpoints = False

    @contextmanager
    def hold(self, isolated: bool = False, again: bool = False) -> Iterator[None]:
        with ExitStack() as undo:
            self.hold_until(undo, isolated, again)
            yield

    def hold_until(self, undo: ExitStack, isolated: bool, again: bool = False) -> None:
        """Hold the cell until `undo` closes."""
        self._random_outside = self.random.state() if isolated or again else None
        self._inputs = tensors(self.args)
        self._input_versions = _compat.versions(self._inputs)
        undo.push(self._release)
        if _compat.is_compiler_loaded():
            undo.enter_context(_compat.compiler_settings())
        self.modules.open(undo, isolated)
        if not self.calls:
            self._find_modules()

    def _release(self, error: type | None, *_: Any) -> None:
        if (end := self._random_outside or self.random.end) is not None:
            self.random.restore(end)
        # Weights cast under no_grad would stay cached without their gradient.
        torch.clear_autocast_cache()
        if error is None:
            self._check_arguments()

    def _check_arguments(self) -> None:
        if _compat.versions(self._inputs) != self._input_versions:
            refuse_written_arguments(self.name, self.args, self._input_versions)

    def hold_again(self) -> AbstractContextManager[Any]:
        """The context for calls that the backward pass repeats. They leave the random stream where
        it was."""
        return nullcontext() if self.modules.is_open else self.hold(again=True)

    def _find_modules(self) -> None:
        if isinstance(self.f, nn.Module):
            self.modules.add(self.f)
        elif _compat.is_compiled(self.f):
            self.traits.compiled = True
        for given in (self.f, *self.args, *self.keywords.values()):
            # A direct call of `forward` runs no hooks, so discovery would miss the module.
            owner = given.__self__ if isinstance(given, MethodType) else None
            if isinstance(owner, nn.Module) and given == owner.forward:
                self.modules.add(owner)
        if self.traits.compiled:
            for module in discovery.reachable((self.f, self.args, self.keywords)):
                self.modules.add(module)

    def __call__(self, z: Any) -> Any:
        self.calls += 1
        watched = self.calls <= self._watched_calls
        self.random.before_call(watched)
        try:
            if watched:
                result = self._watched_call(z)
            elif (self.copies or self._checkpoints) and torch.is_grad_enabled():
                with self.copies or nullcontext(), self._discovery(self._checkpoints):
                    result = self.apply(z, self.keywords)
            else:
                result = self.apply(z, self.keywords)
        except RuntimeError as error:
            explain(error, self.name, z, self.args, first=self.calls == 1)
            raise
        self.random.after_call()
        return result

    def counted(self, step: Callable[..., Any], *args: Any) -> Any:
        """Run a compiled `step` that calls the `bare` cell, with the solve's random numbers."""
        self.calls += 1
        self.random.before_call(watched=self.calls <= self._watched_calls)
        result = step(*args)
        self.random.after_call()
        return result

    def _watched_call(self, z: Any) -> Any:
        grad, state = torch.is_grad_enabled(), tensors(z)
        before, collectives = _compat.versions(state), _compat.collective_counts()
        keywords = self.keywords | self.first if self.calls == 1 else self.keywords
        # Gradients are on in this call. A module may cache what it computes now, and that value
        # must still get its gradient.
        with (
            torch.set_grad_enabled(self.execution.grad or grad),
            (grad and self.copies) or nullcontext(),
            self._discovery(not self.traits.compiled),
        ):
            result = self.apply(z, keywords)
        if self.calls == 1:  # After a later write, the error comes at the end of the solve.
            self._check_arguments()
        if self.calls == self._watched_calls:
            self.writes_state = _compat.versions(state) != before or not _compat.has_versions()
        if collectives is None:
            self.reporter.note(UNKNOWN_GROUPS)
        elif collectives and (after := _compat.collective_counts()):
            self.traits.join([group for group in after if after[group] != collectives.get(group)])
        return result if grad else detached(result)

    def _discovery(self, wanted: bool) -> AbstractContextManager[Any]:
        """A context that holds each module as it is called, if that is `wanted`."""
        if not wanted:
            return nullcontext()
        known = [None, _compat.checkpoint_frame()]  # No checkpoint, or one around the whole solve.

        def notice(module: nn.Module, running: bool) -> None:
            self.modules.notice(module, running)
            if (frame := _compat.checkpoint_frame()) not in known:
                # The cell checkpoints a part of itself, which the backward pass will run again.
                known.append(frame)
                self._checkpoints = True
                frame.recompute_fn = self._with_modules_held(frame.recompute_fn)

        return discovery.Watch(notice)

    def _with_modules_held(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, for a call after the solve that must find the modules as they were in it."""

        def again(*args: Any, **kwargs: Any) -> Any:
            with ExitStack() as undo:
                if not self.modules.is_open:
                    self.modules.open(undo, isolated=False)
                return function(*args, **kwargs)

        return again

    def bare(self) -> Cell:
        """The same function for a compiler to trace, inside this cell's `counted`. Nothing can see
        what it writes there, so it gets a copy of the state, which the compiler may remove."""
        return Cell(self.f, self.args, self.execution, self.name, self.keywords)

    def sibling(self, f: Callable[[Any], Any], name: str) -> Cell:
        other = super().sibling(f, name)
        assert isinstance(other, EagerCell)
        other.copies = self.copies
        return other

    def stored_numbers(self) -> int:
        return discovery.stored_numbers([self.f, *self.args, *self.keywords.values()], set())

    def reset_statistics(self) -> None:
        self.modules.statistics.reset()

    def commit_statistics(self) -> None:
        self.modules.statistics.commit()
