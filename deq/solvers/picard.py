"""Plain fixed-point iteration."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.problems import Point, Problem
from deq._core.rows import select
from deq.options import check_number
from deq.solvers.base import Solver


@dataclass(frozen=True, kw_only=True)
class Picard(Solver):
    """Plain iteration, `z ← z + damping · (f(z) − z)`. It converges on a contraction.

    As the solver of `Implicit` it is recurrent backpropagation, also called AID-FP.

    Args:
        damping: The share of each step to take.

    Examples:
        >>> import deq, torch
        >>> deq.fixed_point(torch.cos, torch.zeros(1), solver=deq.Picard()).value
        tensor([0.7391])
    """

    damping: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("damping", self.damping)

    def propose(self, problem: Problem, point: Point, state: None, active: Tensor) -> Tensor:
        moved = torch.add(point.z, problem.precondition(point.r), alpha=self.damping)
        return select(active, moved, point.z)

    def step(
        self, problem: Problem, point: Point, state: None, active: Tensor
    ) -> tuple[Point, None]:
        return problem.evaluate(self.propose(problem, point, state, active)), None
