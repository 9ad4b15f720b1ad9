"""The default solver of `root_find`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deq._cell.errors import RowsAreTied, StateWritten
from deq._core.host import any_of, surely_not
from deq._core.problem import Point, Problem, for_loop
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.newton import Newton

_FEW_UNKNOWNS = 16
"""Up to this size, Newton's Jacobians cost about as much as the steps that they save."""
_NEWTON, _BROYDEN = Newton(), Broyden()


@dataclass(eq=False)
class _Turns:
    """The turns that are left, each a method and the rows that it is for, or `None` for all."""

    turns: list[tuple[Solver, Tensor | None]]
    start: Point
    distance: Tensor
    """The latest that Newton has found for each row."""
    waiting: Tensor
    """The rows that wait for the next turn."""
    state: Any = None
    steps: int = 0
    finished: Tensor | None = None
    running: Tensor | None = None

    def begin(self, problem: Problem, point: Point) -> None:
        method, rows = self.turns[0]
        self.state, self.steps = method.init(problem, point), 0
        self.waiting = torch.zeros_like(self.waiting) if rows is None else ~rows

    def is_over(self, problem: Problem, active: Tensor) -> bool:
        method, running, groups = self.turns[0][0], active & ~self.waiting, for_loop(problem).groups
        if self.steps >= method.max_steps:
            return True
        if method is _NEWTON and self.steps % 25 == 24:  # It is a wait, so it is seldom asked.
            return not any_of([running], active.device, groups)[0]
        return not groups and surely_not(running)


@dataclass(frozen=True, kw_only=True)
class NewtonAndBroyden(Solver, abstract=True):
    """Both methods in turn from the start, the second for the samples that the first fails on.

    Newton goes first on a small sample. Broyden is far cheaper on a large one that is well scaled,
    needs no derivatives, and may leap out of a hollow in the residual that holds Newton.
    """

    max_steps: int = 2 * _NEWTON.max_steps + _BROYDEN.max_steps

    def init(self, problem: Problem, point: Point) -> _Turns:
        turns: list[tuple[Solver, Tensor | None]] = [(_BROYDEN, None), (_NEWTON, None)]
        if problem.space.dimension(point.z) <= _FEW_UNKNOWNS:
            turns.reverse()
        elif (sizes := for_loop(problem).few_unknowns(_FEW_UNKNOWNS + 1)) is not None:
            small = sizes <= _FEW_UNKNOWNS  # Each must find the root that it would find alone.
            turns = [(_NEWTON, small), (_BROYDEN, None), (_NEWTON, ~small)]
        unknown = torch.full_like(point.norm, torch.nan)
        state = _Turns(turns, point, unknown, unknown > 0)
        state.begin(problem, point)
        return state

    def gave_up(self, state: _Turns) -> Tensor | None:
        return state.finished

    def distance_left(self, state: _Turns) -> Tensor | None:
        if state.running is None:
            return state.distance
        # Broyden may succeed where a wrong Jacobian has misled Newton.
        return state.distance.masked_fill(state.running, torch.nan)

    def step(
        self, problem: Problem, point: Point, state: _Turns, active: Tensor
    ) -> tuple[Point, _Turns]:
        if state.running is not None:
            state.distance = state.distance.masked_fill(state.running & ~active, torch.nan)
        while len(state.turns) > 1 and state.is_over(problem, active):
            point, state.turns = state.start.where(active, point), state.turns[1:]
            state.begin(problem, point)
        method, running, state.steps = state.turns[0][0], active & ~state.waiting, state.steps + 1
        state.finished = state.running = None
        if method is _BROYDEN:
            point, state.state = method.step(problem, point, state.state, running)
            state.running = running if state.steps < method.max_steps else None
        else:
            point = _newton_step(problem, point, state, running)
        if len(state.turns) == 1:
            spent = active if state.steps >= method.max_steps else state.waiting
            state.finished = spent if state.finished is None else spent | state.finished
        return point, state


def _newton_step(problem: Problem, point: Point, state: _Turns, running: Tensor) -> Point:
    try:
        point, newton = _NEWTON.step(problem, point, state.state, running)
    except (RowsAreTied, StateWritten, torch.OutOfMemoryError):
        raise
    except Exception:
        # It may have no derivative, as NumPy's. Any other error also comes in Broyden's turn.
        state.steps = _NEWTON.max_steps
        return point
    state.waiting, state.finished = state.waiting | newton.stuck, newton.arrived
    state.distance = newton.distance.where(running, state.distance)
    return point
