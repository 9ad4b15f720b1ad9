"""Plain fixed-point iteration."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from deq._core.checks import check_number
from deq._core.problem import Point, Problem
from deq.solvers._damping import Length, back_off, finite_samples, full_length, moved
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

    def init(self, problem: Problem, point: Point) -> Length:
        return full_length(problem, point)

    def propose(self, problem: Problem, point: Point, state: Length, active: Tensor) -> Tensor:
        r = problem.precondition(point.r)
        return moved(point.z, r if self.damping == 1 else r * self.damping, state, active)

    def step(
        self, problem: Problem, point: Point, state: Length, active: Tensor
    ) -> tuple[Point, Length]:
        trial = problem.evaluate(self.propose(problem, point, state, active))
        return back_off(point, trial, finite_samples(trial), state)
