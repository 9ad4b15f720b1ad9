"""What the loop learns from its one look at the residuals in each step."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from deq._cell.evaluator import Evaluator
from deq._core.host import any_of
from deq._core.precision import EPS
from deq._core.problem import Point, Problem, for_loop
from deq.solvers.base import Solver


class Pace:
    """Follows the worst residual of the running samples, as a multiple of the tolerance, to guess
    when the next step will be the last and when the steps have stopped making progress."""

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
        if (
            self._idle < self._patience
            or worst > self._noise
            or worst == math.inf
            or steps_left < 2
        ):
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


@torch.no_grad()
def at_rounding_floor(problem: Problem, point: Point, active: Tensor) -> Tensor:
    """Where the residual is no larger than the function's own rounding error.

    Over a move as short as a small residual, a smooth function is all but linear, so its second
    difference is far shorter than the move. Rounding makes it as long, and so does a kink. They
    differ over a much shorter move: there a function with kinks is smooth again, whereas
    rounded values either stay as they are or jump.
    """
    own, norm = for_loop(problem), problem.space.norm

    def around(move: Tensor) -> tuple[Point, Point, Tensor]:
        """The points on either side, and the length of the second difference."""
        ahead, behind = problem.evaluate(point.z + move), problem.evaluate(point.z - move)
        return ahead, behind, norm(ahead.r + behind.r - 2 * point.r)

    floored = active & (around(point.r)[2] > 0.5 * point.norm)
    floored = floored & (point.norm < own.noise * point.scale)
    if problem.kind != "fixed_point":  # The backward pass's system is linear, and has no kinks.
        return floored
    eps = EPS[point.z.dtype]
    expected = point.norm <= max(8 * own.rounding, 32 * eps) * point.scale
    if not any_of([floored & ~expected], point.z.device, own.groups)[0]:
        return floored
    length = (point.norm / 256).maximum(16 * eps * point.scale)
    ahead, behind, roughness = around(problem.space.unit(point.r) * length[:, None])
    change = norm(ahead.r - behind.r + (ahead.z - behind.z))
    is_smooth = (change > length / 1000) & (roughness < length.minimum(change / 2))
    return floored & (expected | ~is_smooth)
