"""Anderson acceleration, as a multi-secant quasi-Newton method."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.problems import Point, Problem
from deq._core.rows import divide, norm, select
from deq.options import check_int
from deq.solvers._buffer import VectorBuffer, grow
from deq.solvers.base import Solver


class AndersonEstimate:
    """`H = I + (S − Y)ᵀ (YYᵀ)⁻¹ Y` over the latest steps `S` and residual changes `Y`."""

    def __init__(self, like: Tensor, memory: int) -> None:
        self._changes, self._excess = VectorBuffer(like, memory), VectorBuffer(like, memory)
        self._gram = like.new_zeros((like.shape[0], 0, 0), dtype=self._changes.small)
        # The rows of Y have unit length, so this just outweighs the rounding in their products.
        self._ridge = 16 * torch.finfo(like.dtype).eps
        self._count = 0

    def update(self, s: Tensor, y: Tensor, learn: Tensor) -> None:
        """Replace the oldest pair, so that `H y = s`, for the samples in `learn`."""
        slot = self._count % self._changes.capacity
        self._count += 1
        length = norm(y)
        learn = learn & (length > torch.finfo(y.dtype).eps ** 0.5 * norm(s)) & length.isfinite()
        inverse = divide(1.0, length, learn)[:, None]
        self._changes.put(slot, y * inverse, learn)
        self._excess.put(slot, (s - y) * inverse, learn)
        self._gram = grow(self._gram, slot + 1)
        self._gram[:, slot] = self._gram[:, :, slot] = self._changes.dots(self._changes[slot])

    def _solve(self, products: Tensor) -> Tensor:
        eye = torch.eye(products.shape[1], dtype=products.dtype, device=products.device)
        system = self._gram + self._ridge * eye
        return torch.linalg.solve_ex(system, products[:, :, None]).result[:, :, 0]

    def apply(self, v: Tensor) -> Tensor:
        return self._excess.combine(self._solve(self._changes.dots(v)), v) if self._count else v

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._changes.combine(self._solve(self._excess.dots(v)), v) if self._count else v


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

    def init(self, problem: Problem, point: Point) -> AndersonEstimate:
        # More pairs than dimensions can't be independent.
        memory = min(self.memory, self.max_steps, point.z.shape[1])
        return AndersonEstimate(point.z, max(memory, 1))

    def propose(
        self, problem: Problem, point: Point, state: AndersonEstimate, active: Tensor
    ) -> Tensor:
        return select(active, point.z + state.apply(problem.precondition(point.r)), point.z)

    def step(
        self, problem: Problem, point: Point, state: AndersonEstimate, active: Tensor
    ) -> tuple[Point, AndersonEstimate]:
        new = problem.evaluate(self.propose(problem, point, state, active))
        change = problem.precondition(point.r - new.r)
        state.update(new.z - point.z, change, active & point.informative)
        return new, state
