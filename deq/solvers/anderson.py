"""Anderson acceleration, as a multi-secant quasi-Newton method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deq._core.checks import check_int
from deq._core.host import surely
from deq._core.precision import EPS
from deq._core.problem import Point, Problem, for_loop
from deq._core.products import product, solve_unchecked, solve_with
from deq.solvers._buffer import USUAL_STEPS, Count, VectorBuffer, first_count, is_estimate_spent
from deq.solvers._damping import (
    Length,
    back_off,
    can_teach,
    finite_samples,
    full_length,
    moved,
    where_above,
)
from deq.solvers.base import Solver


class AndersonState(NamedTuple):
    """`H = I + (S − Y)ᵀ (YYᵀ)⁻¹ Y` over the latest steps `S` and residual changes `Y`. The
    slot of a pair that a sample skipped holds zeros, or its older pair."""

    changes: VectorBuffer
    excess: VectorBuffer
    ridge: tuple[Tensor, Tensor] | None
    """From `_ridge`. It is made with the first pair, since a solve of one step never needs it."""
    length: Length
    steps: Count

    def apply(self, v: Tensor) -> Tensor:
        return self._times(self.excess, self.changes, v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._times(self.changes, self.excess, v)

    def _times(self, left: VectorBuffer, right: VectorBuffer, v: Tensor) -> Tensor:
        # Computing the whole Gram matrix takes one kernel, where updating a row of it takes five.
        if (ridge := self.ridge) is None:
            return v
        changes, used, total = self.changes.matrices(), self.changes.used, self.changes.space.total
        columns = changes.mT
        if used < self.changes.capacity:
            ridge = ridge[0][:used, :used], ridge[1][:used, :used]
        gram = torch.addcmul(ridge[0], ridge[1], total(product(changes, columns)))
        if torch.compiler.is_compiling():
            return left.combine(_eliminate(gram, right.dots(v)), v)
        row, columns = v.unsqueeze(1), columns if right is self.changes else right.matrices().mT
        weights = solve_with(solve_unchecked, gram.mT, total(product(row, columns)).mT)
        return product(weights.mT, left.matrices(), row).squeeze(1)


def _ridge(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """What to add to `YYᵀ`, and what to multiply it by, so that it can be inverted. Its diagonal
    grows by just more than the rounding in its products."""
    eye, limits = torch.eye(size, dtype=like.dtype, device=like.device), torch.finfo(like.dtype)
    return eye * limits.tiny, 1 + eye * (16 * limits.eps)


def _eliminate(matrix: Tensor, b: Tensor) -> Tensor:
    """Solve small positive definite systems by Gauss-Jordan elimination. ONNX has no linear
    solver, and a compiler can't fuse one."""
    rows = torch.cat([matrix, b[:, :, None]], dim=2)
    index = torch.arange(b.shape[1], device=b.device)[:, None]
    for k in range(b.shape[1]):
        pivot_row = rows[:, k : k + 1, 1:] / rows[:, k : k + 1, :1]
        rows = torch.where(index == k, pivot_row, rows[:, :, 1:] - rows[:, :, :1] * pivot_row)
    return rows[:, :, 0]


@dataclass(frozen=True, kw_only=True)
class Anderson(Solver):
    """Anderson acceleration: `z ← z + H r`, with the `H` nearest to the identity that meets the
    latest `memory` secant conditions. `SHINE` can reuse that `H`.

    Args:
        memory: The number of earlier steps to combine.

    Examples:
        >>> import deq, torch
        >>> deq.fixed_point(torch.cos, torch.zeros(1), solver=deq.Anderson(memory=1)).value
        tensor([0.7391])
    """

    memory: int = 6

    has_estimate = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("memory", self.memory, 1)

    def init(self, problem: Problem, point: Point) -> AndersonState:
        z = point.z
        # More pairs than dimensions can't be independent.
        memory = max(min(self.memory, self.max_steps, problem.space.dimension(z)), 1)
        # A short memory is soon full, and slicing its used part would cost more than it saves.
        own = for_loop(problem)
        fixed = (memory <= USUAL_STEPS and self.max_steps > 1) or own.static or own.compiled
        return AndersonState(
            VectorBuffer(z, problem.space, memory, zeroed=fixed),
            VectorBuffer(z, problem.space, memory, zeroed=fixed),
            _ridge(memory, z) if own.static else None,
            full_length(problem, point),
            first_count(problem, z),
        )

    def propose(
        self, problem: Problem, point: Point, state: AndersonState, active: Tensor
    ) -> Tensor:
        return moved(point.z, state.apply(problem.precondition(point.r)), state.length, active)

    def step(
        self, problem: Problem, point: Point, state: AndersonState, active: Tensor
    ) -> tuple[Point, AndersonState]:
        changes, excess, ridge, length, steps = state
        trial = problem.evaluate(self.propose(problem, point, state, active))
        new, length = back_off(point, trial, finite_samples(trial), length)
        if is_estimate_spent(self, problem, steps):
            return new, state
        # The new pair replaces the oldest, unless its y is too small to trust.
        s, y, norm = new.z - point.z, problem.precondition(point.r - new.r), problem.space.norm
        slot, learn = steps % changes.capacity, can_teach(self, problem, point, active)
        learn = where_above(norm(y), norm(s), EPS[y.dtype] ** 0.5, learn)
        mask = None if surely(learn) else learn
        changes.put(slot, y, mask)
        excess.put(slot, s - y, mask)
        if (sizes := for_loop(problem).few_unknowns(changes.capacity)) is not None:
            # Such a sample would have a shorter memory if it were alone.
            ages = (steps - torch.arange(changes.used, device=s.device)) % changes.capacity
            stale = (ages[:, None] >= sizes) & active
            changes.clear(stale)
            excess.clear(stale)
        ridge = _ridge(changes.capacity, s) if ridge is None else ridge
        return new, AndersonState(changes, excess, ridge, length, steps + 1)
