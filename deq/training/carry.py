"""Carry the states of a model's layers from one forward pass to the next.

The model's own code calls its layers, perhaps several times. A call whose `z0` is an earlier result
goes on with that state. `initial_state` begins a new state, and so does a call with no `z0`, or a
layer's first. Each state then begins where it ended in the pass before.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from deq._core.advice import advice, warn
from deq._core.overrides import overriding
from deq._core.trees import detached, map_tensors, tensors, with_tensors
from deq.layer import DEQ
from deq.solution import Solution, Status
from deq.training.errors import Unsuited

_UNKNOWN_START = (
    "a layer is called again with a z0 that is no result of an earlier call, so it is unclear "
    "which state to carry. Take each state's start from layer.initial_state(x), with start= for "
    "one of your own, and do any work on a state inside the cell"
)
_READ_TOO_EARLY = advice(
    "a layer's z0 is replaced by the carried state only after other layers have run. If they read "
    "that z0, take it from layer.initial_state(x) instead",
    "a-start-is-replaced-late",
)


@dataclass
class _State:
    """`before` and `value` are the state before and after its latest call, of `steps` at most."""

    layer: DEQ
    start: Any
    value: Any
    before: Any = None
    steps: int = 0
    halt: Any = None
    solution: Solution | None = None

    @cached_property
    def residual(self) -> Tensor:
        """For after the pass. `unroll` measures none, so then the change over the whole call
        stands for it."""
        if self.solution is not None:
            return self.solution.residual.detach()
        new, old = (
            torch.cat([part.detach().reshape(len(part), -1).float() for part in tensors(each)], 1)
            for each in (self.value, self.before)
        )
        return (new - old).norm(dim=1) / new.norm(dim=1).clamp_min(1e-30)

    def has_converged(self) -> Tensor:
        met = self.residual <= (self.layer.solver.tol or 0)
        return met if self.solution is None else met | self.solution.converged

    @torch.no_grad()
    def has_halted(self) -> Tensor:
        """A solve has asked the rule after each step. To ask again would mislead some rules."""
        if (solution := self.solution) is not None and self.steps:
            return solution.converged | (solution.status == int(Status.HALTED))
        rule = torch.as_tensor(self.halt(detached(self.value), self.steps or 1), dtype=torch.bool)
        return rule.to(tensors(self.value)[0].device).reshape(-1)


class Carry:
    """For one forward pass.

    Args:
        previous: The `states` of the pass before.
        keep: Which samples go on from there. Default: all.
        noise: The standard deviation of what is added to a new start.
        seed: For that noise, which leaves the model's own random stream alone.
    """

    def __init__(
        self,
        previous: Sequence[Sequence[Tensor]] = (),
        keep: Tensor | None = None,
        noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        self._previous, self._keep, self._noise, self._seed = previous, keep, noise, seed
        self._states: list[_State] = []
        self._calls: list[DEQ] = []
        self._steps: list[Tensor | int] = []
        self.is_over = False
        """After the forward pass, a call can only be one that activation checkpointing repeats."""

    @contextmanager
    def through(self, layers: Iterable[DEQ]) -> Iterator[None]:
        with ExitStack() as stack:
            for layer in layers:
                stack.enter_context(overriding(layer, _carried_by=self))
            yield

    def begin(self, layer: DEQ, z0: Any, is_fresh: bool) -> Any:
        """Where a call is to start."""
        own = [state for state in self._states if state.layer is layer]
        if self.is_over:
            if len(own) != 1 or self._calls.count(layer) != 1:
                raise Unsuited(
                    "with rounds or start_noise, a layer that is called several times can't lie "
                    "inside activation checkpointing; checkpoint its cell instead"
                )
            return own[0].start
        if is_fresh or (state := self._source(z0)) is None:
            if not is_fresh and (own or layer in self._calls):
                raise Unsuited(_UNKNOWN_START)
            if not is_fresh and self._calls and self._previous:
                warn(_READ_TOO_EARLY)
            z0 = self._start(z0, len(self._states))
            self._states.append(state := _State(layer, z0, z0))
        self._open, self._caller = state, layer
        self._open.before = z0
        return z0

    def _source(self, z0: Any) -> _State | None:
        """The state that `z0` is: in the same memory, or else a copy of just one result."""
        found = [state for state in self._states if _is_same(state.value, z0)]
        found = found or [s for s in self._states if s.steps and _is_copy(s.value, z0)]
        return found[0] if len(found) == 1 else None

    def end(self, value: Any, steps: int, halt: Any, solution: Solution | None = None) -> None:
        """Take in the result of the call that has begun."""
        if not self.is_over:
            state = self._open
            state.value, state.steps, state.halt, state.solution = value, steps, halt, solution
            self._calls.append(self._caller)
            self._steps.append(steps if solution is None else solution.steps)

    def _start(self, z0: Any, number: int) -> Any:
        if self._noise:
            gpus = list({part.device for part in tensors(z0) if part.is_cuda})
            with torch.random.fork_rng(gpus):
                torch.default_generator.manual_seed(self._seed + number)
                if gpus:
                    torch.cuda.manual_seed(self._seed + number)
                z0 = map_tensors(lambda z: z.add(torch.randn_like(z), alpha=self._noise), z0)
        if number >= len(self._previous):
            return map_tensors(Tensor.clone, z0)  # Two states may have been given one tensor.
        old, new = self._previous[number], tensors(z0)
        if [part.shape for part in old] != [part.shape for part in new]:
            shapes = ([tuple(part.shape) for part in each] for each in (old, new))
            raise Unsuited("a state can't be carried from the shapes {} to {}".format(*shapes))
        if self._keep is not None and any(part.shape[:1] != self._keep.shape for part in new):
            raise Unsuited(
                f"rounds need the {len(self._keep)} samples on axis 0 of each part of a state, got "
                f"{[tuple(part.shape) for part in new]}"
            )
        kept = (a if self._keep is None else select(self._keep, a, b) for a, b in zip(old, new))
        return with_tensors(z0, kept)

    def states(self) -> list[list[Tensor]]:
        """Where each state has ended. They are copies, since the model may write into its own."""
        return [[part.detach().clone() for part in tensors(each.value)] for each in self._states]

    @property
    def _called(self) -> list[_State]:
        if not self._calls:
            raise Unsuited("the model called none of its DEQ layers, so it has no state to carry")
        return [state for state in self._states if state.steps or state.solution is not None]

    @property
    def has_solved(self) -> bool:
        return any(state.solution is not None for state in self._states)

    def residual(self) -> Tensor:
        """Each sample's largest, over the states."""
        return reduce(torch.maximum, (state.residual for state in self._called))

    def steps(self) -> Tensor:
        """Each sample's steps, over all calls."""
        return torch.zeros_like(self.residual()) + sum(self._steps)

    def converged(self) -> Tensor:
        return reduce(torch.logical_and, (state.has_converged() for state in self._called))

    def halted(self) -> Tensor:
        """By the layers' `halt` rules if they have any, and otherwise by their tolerances."""
        ruled = [state.has_halted() for state in self._called if state.halt is not None]
        return reduce(torch.logical_and, ruled) if ruled else self.converged()


def select(chosen: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The rows of `first` where `chosen`, and otherwise those of `second`."""
    return torch.where(chosen.reshape(-1, *[1] * (first.ndim - 1)), first, second)


def _is_copy(first: Any, second: Any) -> bool:
    """Whether two states have the same values, as after `clone` or `float`."""
    ours, theirs = tensors(first), tensors(second)
    return len(ours) == len(theirs) and all(a.to(b).equal(b) for a, b in zip(ours, theirs))


def _is_same(first: Any, second: Any) -> bool:
    """Whether two states are the same memory, as after `detach`."""
    return any(a.data_ptr() == b.data_ptr() for a, b in zip(tensors(first)[:1], tensors(second)))
