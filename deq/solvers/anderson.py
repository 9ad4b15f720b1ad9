"""Anderson acceleration, as a multi-secant quasi-Newton method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deq._core.checks import check_int
from deq._core.host import surely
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
    ridge: tuple[Tensor, Tensor]
    """What to add to `YYᵀ`, and what to multiply it by, so that it can be inverted."""
    length: Length
    steps: Count

    def apply(self, v: Tensor) -> Tensor:
        return self._times(self.excess, self.changes, v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._times(self.changes, self.excess, v)

    def _times(self, left: VectorBuffer, right: VectorBuffer, v: Tensor) -> Tensor:
        # Computing the whole Gram matrix takes one kernel, where updating a row of it takes five.
        if not (used := self.changes.used):
            return v
        changes, ridge, total = self.changes.matrices(), self.ridge, self.changes.space.total
        if used < self.changes.capacity:
            ridge = ridge[0][:used, :used], ridge[1][:used, :used]
        gram = torch.addcmul(ridge[0], ridge[1], total(product(changes, changes.mT)))
        if torch.compiler.is_compiling():
            return left.combine(_eliminate(gram, right.dots(v)), v)
        row, rows = v.unsqueeze(1), changes if right is self.changes else right.matrices()
        weights = solve_with(solve_unchecked, gram.mT, total(product(row, rows.mT)).mT)
        return product(weights.mT, left.matrices(), row).squeeze(1)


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
        # The diagonal grows by just more than the rounding in the products.
        eye, limits = torch.eye(memory, dtype=z.dtype, device=z.device), torch.finfo(z.dtype)
        ridge = eye * limits.tiny, 1 + eye * (16 * limits.eps)
        # A short memory is soon full, and slicing its used part would cost more than it saves.
        own = for_loop(problem)
        fixed = (memory <= USUAL_STEPS and self.max_steps > 1) or own.static or own.compiled
        return AndersonState(
            VectorBuffer(z, problem.space, memory, zeroed=fixed),
            VectorBuffer(z, problem.space, memory, zeroed=fixed),
            ridge,
            full_length(problem, point),
            first_count(problem, z),
        )

    def propose(
        self, problem: Problem, point: Point, state: AndersonState, active: Tensor
    ) -> Tensor:
        r = problem.precondition(point.r)
        empty = isinstance(state.steps, int) and not state.steps
        return moved(point.z, r if empty else state.apply(r), state.length, active)

    def step(
        self, problem: Problem, point: Point, state: AndersonState, active: Tensor
    ) -> tuple[Point, AndersonState]:
        changes, excess, ridge, length, steps = state
        trial = problem.evaluate(self.propose(problem, point, state, active))
        new, length = back_off(point, trial, finite_samples(trial), length)
        if is_estimate_spent(self, problem, steps):
            return new, state
        # The new pair replaces the oldest, unless its y is too small to trust.
        s, y = new.z - point.z, problem.precondition(point.r - new.r)
        slot, learn = steps % changes.capacity, can_teach(self, problem, point, active)
        learn = where_above(
            problem.space.norm(y), problem.space.norm(s), torch.finfo(y.dtype).eps ** 0.5, learn
        )
        mask = None if surely(learn) else learn
        changes.put(slot, y, mask)
        excess.put(slot, s - y, mask)
        if (sizes := for_loop(problem).few_unknowns(changes.capacity)) is not None:
            # Such a sample would have a shorter memory if it were alone.
            ages = (steps - torch.arange(changes.used, device=s.device)) % changes.capacity
            stale = (ages[:, None] >= sizes) & active
            changes.clear(stale)
            excess.clear(stale)
        return new, AndersonState(changes, excess, ridge, length, steps + 1)
