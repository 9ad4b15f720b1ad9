"""What the loop learns from its one look at the residuals in each step."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from deq._cell.evaluator import Evaluator
from deq._core.problem import Point, Problem, for_loop
from deq._core.rows import norm
from deq.solvers.base import Solver


class Pace:
    """Follows the worst residual of the running samples, as a multiple of the tolerance."""

    def __init__(self, solver: Solver, problem: Problem, dtype: torch.dtype) -> None:
        tol = solver.tolerance(dtype)
        self._noise = for_loop(problem).noise / tol if tol else 0.0
        self._previous = self._latest = self._lowest = math.inf
        self._idle, self._patience, self._probed = 0, 3, False

    def has_stalled(self, worst: float, steps_left: int) -> bool:
        """Take in the latest figure, and say whether to test for the rounding floor."""
        if self._probed:  # no step has been taken since the test
            self._probed = False
            return False
        self._previous, self._latest = self._latest, worst
        self._idle = 0 if worst < 0.9 * self._lowest else self._idle + 1
        self._lowest = self._lowest if self._idle else worst
        if self._idle < self._patience or worst > self._noise or steps_left < 2:
            return False
        # The test costs two evaluations, so a problem that is merely hard meets it ever less often.
        self._idle, self._patience, self._probed = 0, 2 * self._patience, True
        return True

    def is_nearly_done(self) -> bool:
        """Whether one more step at about the latest rate would meet the tolerance."""
        return self._previous < math.inf and self._latest * self._latest < 4 * self._previous


def within_precision(solver: Solver, problem: Evaluator) -> Solver:
    """`solver`, with no tighter a tolerance than a half-precision state can resolve. That floor is
    known beforehand, so it needn't be found by steps that make no progress. A far tighter
    tolerance asks for the last digit, and still gets those steps."""
    floor = problem.precision.floor
    if not floor or problem.kind != "fixed_point" or solver.atol:
        return solver
    unreachable = floor / 10 < solver.tolerance(problem.precision.dtype) < floor
    return dataclasses.replace(solver, tol=floor) if unreachable else solver


def at_rounding_floor(problem: Problem, point: Point) -> Tensor:
    """Where the residual is no larger than the function's own rounding error.

    Over a move as short as a small residual, a function is all but linear, so its second
    difference is far shorter than the move. Rounding makes it as long.
    """
    with torch.no_grad():
        ahead, behind = (problem.evaluate(point.z + sign * point.r).r for sign in (1, -1))
        roughness = norm(ahead + behind - 2 * point.r)
        return (roughness > 0.5 * point.norm) & (point.norm < for_loop(problem).noise * point.scale)
