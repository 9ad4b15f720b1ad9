"""The backward pass of the reversible solver, which rebuilds the iterates.

Number the iterates `u₀ = z0, u₁ = y₁, u₂ = z₁, …`, with `u₋₁ = z0`. Then
`uᵢ₊₁ = (1 − β) uᵢ₋₁ + β f(uᵢ)`, which can be solved for `uᵢ₋₁`. Each evaluation is an activation
checkpoint that doesn't even keep its input. Autograd asks for them from the last to the first, and
repeating one gives just the `f(uᵢ)` that the next input needs.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from deq import _compat
from deq._cell.call import EagerCell
from deq._cell.evaluator import Evaluator
from deq._cell.modes import full_precision, own_graph
from deq._cell.snapshot import Snapshot
from deq._core.advice import advice
from deq._core.host import any_of, can_peek, when_true
from deq._core.problem import Point, Problem
from deq.solvers.base import Solver

_FEW_EVALUATIONS = 12
"""A repair that takes no more than this is not worth a warning."""
_ADVICE = "Take fewer steps, or lower beta"
_DRIFTED = advice(
    f"the reversible solver's rebuilt iterates drifted, so the gradient is wrong. {_ADVICE}",
    "the-iterates-drifted",
)
_REPLAYED = advice(
    "the reversible solver's rebuilt iterates drifted, and were computed again from the start. "
    f"The gradient is right, but slow. {_ADVICE}",
    "the-iterates-drifted",
)


def mix(old: Tensor, at: Tensor, r: Tensor, share: Tensor) -> Tensor:
    """`(1 − share) old + share f`, where `f = at + r`. It saves nothing large for backward."""
    return old + share * torch.where(share > 0, at.to(old.dtype) + r - old, 0)


def _unmix(new: Tensor, at: Tensor, r: Tensor, share: Tensor) -> Tensor:
    return torch.where(share > 0, (new - share * (at.to(new.dtype) + r)) / (1 - share), new)


class _Place(NamedTuple):
    """The iterate `u[index]`, and the one after it. The last iterate has the one before."""

    index: int  # type: ignore[assignment]
    u: Tensor
    other: Tensor


class _Influence:
    """The size of the gradient that reaches an evaluation, as a share of the largest so far."""

    _size: Tensor
    _largest: Tensor
    _index = 0

    def note(self, index: int, gradient: Tensor | None) -> None:
        if (gradient := _compat.plain_gradient(gradient)) is None:
            self._index = 0
            return
        self._size = gradient.abs().sum(1)  # Squares might underflow.
        is_new_pass = index >= self._index
        self._largest = self._size if is_new_pass else self._largest.maximum(self._size)
        self._index = index

    def of(self, index: int) -> Tensor | float:
        """The share for each sample, or 1 if it isn't known."""
        if index != self._index:
            return 1.0
        return (self._size / self._largest).nan_to_num(0).clamp(min=1e-30)


class Reversal:
    """Holds the first iterate, the last two, and a checksum of each that shows any drift."""

    def __init__(self, problem: Evaluator, start: Tensor, waits: bool) -> None:
        assert isinstance(problem.cell, EagerCell)
        self._problem, self._cell, self._waits = problem, problem.cell, waits
        self._dtype, self._weights = problem.layout.dtype, Snapshot(problem.cell)
        rounding = problem.precision.rounding
        self._tolerance = 1e-10 if rounding < 1e-10 else max(rounding, 1e-4)
        self._shares: list[Tensor] = []
        self._start = start.detach()
        # Dense and uneven, so that no error is likely to be orthogonal to it.
        self._probe = torch.ones_like(self._start[:1]).cumsum(1).square().sin()
        self._checksums = [self._checksum(self._start)]
        self._count = self._replayed = 0
        self._input: Tensor | None = None
        self._influence = _Influence()

    @classmethod
    def of(cls, problem: Problem, start: Tensor, solver: Solver) -> Reversal | None:
        """`None` if the steps aren't differentiated, or by a tracer, which keeps them all."""
        if not isinstance(problem, Evaluator) or not torch.is_grad_enabled():
            return None
        if not problem.cell.execution.eager or problem.cell.execution.transformed:
            return None
        return cls(problem, start, solver.stops_early or can_peek(start))

    def record(self, y: Tensor, z: Tensor, shares: Tensor) -> None:
        """Note a step's results, and the `β` that each sample took in each half."""
        self._shares += shares.unbind()
        self._checksums += [self._checksum(y.detach()), self._checksum(z.detach())]
        self._end = self._at = _Place(self._count, z.detach(), y.detach())

    def evaluate(self, u: Tensor) -> Point:
        """Evaluate at the next iterate, and keep nothing of it."""
        self._count += 1
        index, tracked = self._count, u.requires_grad

        def function() -> Point:
            if self._input is not None and index == self._count:
                return self._problem.evaluate(self._input)
            return self._repeat(index, tracked)

        self._input = u
        try:
            point = checkpoint(
                function, use_reentrant=False, early_stop=False, preserve_rng_state=False
            )
        finally:
            self._input = None
        if not self._waits and point.r.requires_grad:
            point.r.register_hook(partial(self._influence.note, index))
        return point

    def _repeat(self, index: int, tracked: bool) -> Point:
        """The evaluation at `u[index]`, with its graph."""
        if self._at.index < index:  # another backward pass has begun
            self._at, self._replayed = self._end, 0
        while self._at.index > index:
            self._step_back(self._residual(self._at.u))
        if not self._waits:
            # Drift is worst in the first iterates, but those may have no say in the gradient.
            tolerance = self._tolerance / self._influence.of(index)
            when_true(
                self._differs(self._at, tolerance),
                partial(self._cell.reporter.fail, _DRIFTED),
                wait=False,
            )
        u = self._at.u.to(self._dtype).detach().requires_grad_(tracked)
        with self._as_in_the_solve():
            point = self._problem.point_at(u)
        self._step_back(point.r.detach())
        return point

    @contextmanager
    def _as_in_the_solve(self) -> Iterator[None]:
        with self._weights.restored(), self._cell.hold_again(), full_precision(self._start.device):
            yield

    @torch.no_grad()
    def _residual(self, u: Tensor) -> Tensor:
        with self._as_in_the_solve(), own_graph():
            return self._problem.point_at(u.to(self._dtype)).r

    def _step_back(self, r: Tensor) -> None:
        """Go to the iterate before, given the residual at the present one."""
        index, u, other = self._at
        if index < self._count:  # at the end, `other` is already the iterate before
            other = _unmix(other, u.to(self._dtype), r, self._shares[index])
        self._at = _Place(index - 1, other, u)
        if self._waits:
            drifted = self._differs(self._at, self._tolerance)
            if any_of([drifted], u.device, self._problem.groups)[0]:
                self._replay(index - 1)

    def _replay(self, index: int) -> None:
        """Go to `u[index]` from the start, which doesn't amplify errors."""
        u = after = self._start
        for i in range(index + 1):
            u, after = after, mix(u, after.to(self._dtype), self._residual(after), self._shares[i])
        changed = self._differs(_Place(index + 1, after, u), 2 * self._tolerance)
        if any_of([changed], u.device, self._problem.groups)[0]:
            raise RuntimeError(
                "with Reversible and Unrolled, the cell must be the same function in the backward "
                "pass, but its mode, a buffer or a variable that it closes over has changed"
            )
        self._at, self._replayed = _Place(index, u, after), self._replayed + index + 1
        if self._replayed > _FEW_EVALUATIONS:
            self._cell.reporter.note(_REPLAYED)

    def _checksum(self, u: Tensor) -> tuple[Tensor, Tensor]:
        space = self._problem.space
        return space.dot(u, self._probe), space.norm(u)

    def _differs(self, place: _Place, tolerance: float | Tensor) -> Tensor:
        """The samples whose iterate is not what it was in the forward pass."""
        checksum, size = self._checksums[place.index]
        error = (self._checksum(place.u)[0] - checksum).abs()
        return checksum.isfinite() & ~(error <= tolerance * (size + self._checksums[-1][1]))
