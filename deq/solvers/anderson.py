"""Anderson acceleration, as a multi-secant quasi-Newton method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deq._core.checks import check_int
from deq._core.problem import Point, Problem
from deq._core.rows import norm, select
from deq.solvers._buffer import Count, VectorBuffer, first_count, may_write
from deq.solvers._damping import Length, back_off, full_length, is_finite, moved
from deq.solvers.base import Solver


class AndersonState(NamedTuple):
    """`H = I + (S − Y)ᵀ (YYᵀ)⁻¹ Y` over the latest steps `S` and residual changes `Y`. Each pair
    is scaled to give its row of `Y` length one, and an empty slot holds zeros."""

    changes: VectorBuffer
    excess: VectorBuffer
    gram: Tensor
    ridge: Tensor
    length: Length
    steps: Count

    def apply(self, v: Tensor) -> Tensor:
        return self.excess.combine(_solve(self.gram + self.ridge, self.changes.dots(v)), v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self.changes.combine(_solve(self.gram + self.ridge, self.excess.dots(v)), v)


def _solve(matrix: Tensor, b: Tensor) -> Tensor:
    """Solve small positive definite systems."""
    if not torch.compiler.is_compiling():
        return torch.linalg.solve_ex(matrix, b.unsqueeze(2)).result.squeeze(2)
    # Gauss-Jordan elimination, because ONNX has no linear solver and a compiler can't fuse one.
    rows = torch.cat([matrix, b[:, :, None]], dim=2)
    index = torch.arange(b.shape[1], device=b.device)[:, None]
    for k in range(b.shape[1]):
        pivot_row = rows[:, k : k + 1, 1:] / rows[:, k : k + 1, :1]
        rows = torch.where(index == k, pivot_row, rows[:, :, 1:] - rows[:, :, :1] * pivot_row)
    return rows[:, :, 0]


def _with_row_and_column(gram: Tensor, slot: Count, row: Tensor) -> Tensor:
    if may_write() and not torch.compiler.is_compiling() and isinstance(slot, int):
        gram.select(1, slot).copy_(row)
        gram.select(2, slot).copy_(row)
        return gram
    here = torch.arange(row.shape[1], device=row.device) == slot
    return torch.where(here, row[:, :, None], torch.where(here[:, None], row[:, None], gram))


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
    _compiles = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("memory", self.memory, 1)

    def init(self, problem: Problem, point: Point) -> AndersonState:
        z = point.z
        # More pairs than dimensions can't be independent.
        memory = max(min(self.memory, self.max_steps, z.shape[1]), 1)
        # The ridge just outweighs the rounding in the products of unit vectors.
        ridge = torch.eye(memory, dtype=z.dtype, device=z.device) * (16 * torch.finfo(z.dtype).eps)
        return AndersonState(
            VectorBuffer(z, memory, zeroed=True),
            VectorBuffer(z, memory, zeroed=True),
            z.new_zeros((z.shape[0], memory, memory)),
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
        changes, excess, gram, ridge, length, steps = state
        trial = problem.evaluate(self.propose(problem, point, state, active))
        new, length = back_off(point, trial, is_finite(trial), length)
        # The new pair replaces the oldest, unless its y is too small to trust.
        s, y = new.z - point.z, problem.precondition(point.r - new.r)
        size, slot = norm(y), steps % changes.capacity
        learn = active & point.informative & (size > norm(s) * torch.finfo(y.dtype).eps ** 0.5)
        size = select(learn, size, 1.0).unsqueeze(1)
        changes.put(slot, y / size, learn)
        excess.put(slot, (s - y) / size, learn)
        gram = _with_row_and_column(gram, slot, changes.dots(changes[slot]))
        return new, AndersonState(changes, excess, gram, ridge, length, steps + 1)
