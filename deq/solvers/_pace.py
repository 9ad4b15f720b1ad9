"""What the loop learns from its looks at the residuals."""

from __future__ import annotations

import dataclasses
import math
from itertools import pairwise

import torch
from torch import Tensor

from deq._cell.evaluator import Evaluator
from deq._compat import in_torch_func
from deq._core.host import any_of
from deq._core.precision import EPS
from deq._core.problem import Point, Problem, for_loop
from deq.solvers.anderson import Anderson
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.picard import Picard

ONE_EVALUATION = (Broyden, Anderson, Picard)
"""A step of these is one evaluation with a state of fixed shape, so it can be compiled, and an idle
one costs little. That of a subclass may be anything."""
_LONGEST_GAP = 8
"""The most steps between two looks."""


class Pace:
    """Follows the worst residual of the running samples, as a multiple of the tolerance. It says
    when to look again, when the next step will be the last, and when progress has stopped.

    A look makes the host wait for a GPU. A sample that has stopped stays as it is, so a late look
    changes no result, and at worst costs some idle steps. Where looking is free the loop does so at
    each step, but tests for the rounding floor at the same steps, so that all devices agree.

    Attributes:
        next_look: The number of steps after which to look.
    """

    def __init__(self, solver: Solver, problem: Problem, dtype: torch.dtype) -> None:
        own, tol = for_loop(problem), solver.tolerance(dtype)
        self._noise = own.noise / tol if tol else 0.0
        # A tolerance above the cell's rounding error is usually met, so that test can wait.
        self._may_stall = tol < own.rounding or not own.rounding
        self._skips = type(solver) in ONE_EVALUATION and not own.halts and not in_torch_func()
        self._figures: list[float] = []
        self._lowest, self._idle, self._patience = math.inf, 0, 3
        self.next_look = 0

    def take(self, figures: list[float]) -> None:
        """Take in the figures since the last call, one for each step."""
        for worst in figures:
            self._idle = 0 if worst < 0.9 * self._lowest else self._idle + 1
            self._lowest = self._lowest if self._idle else worst
        self._figures += figures

    def has_stalled(self, steps_left: int) -> bool:
        """Whether to test for the rounding floor now. It also plans the next look."""
        steps, worst = len(self._figures) - 1, self._figures[-1]
        if steps < self.next_look:
            return False
        stalled = self._idle >= self._patience and worst <= self._noise and steps_left >= 2
        if stalled:  # The test costs two evaluations, so a hard problem meets it ever less often.
            self._idle, self._patience = 0, 2 * self._patience
        self.next_look = steps + (self._gap() if self._skips and not stalled else 1)
        return stalled

    def is_nearly_done(self, steps: int) -> bool:
        """Whether the step after `steps` would meet the tolerance, at about the latest rate."""
        if len(self._figures) < 2 or self._figures[-2] == math.inf:
            return False
        if (unseen := steps + 1 - len(self._figures)) and steps + 1 < self.next_look:
            return False
        previous, latest = self._figures[-2:]
        return (
            latest * min(latest / previous, 1) ** (unseen + 1) < 4 or latest * latest < 4 * previous
        )

    def _gap(self) -> int:
        """About the steps that are still needed, at the best of the recent rates."""
        *earlier, worst = self._figures[-4:]
        gains = [math.log(a / b) for a, b in pairwise([*earlier, worst]) if math.inf > a > b]
        needed = math.log(worst) / max(gains) if gains else 1 + (worst > 30)
        most = _LONGEST_GAP
        if self._noise and (self._may_stall or self._idle > 1):
            # No later than the first step that could call for the test.
            far = 0.9 * self._lowest > self._noise
            most = min(most, self._patience + 1 if far else self._patience - self._idle)
        return max(math.ceil(min(needed, most)), 1) if needed == needed else 1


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
