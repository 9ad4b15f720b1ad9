"""The default solver of `root_find`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deq._core.host import any_of, surely_not
from deq._core.problem import Point, Problem, for_loop
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.newton import Newton, NewtonState

_FEW_UNKNOWNS = 16
"""Up to this size, Newton's Jacobians cost about as much as the steps that they save."""
_NEWTON, _BROYDEN = Newton(), Broyden()


@dataclass(eq=False)
class _Turn:
    """One method's turn. The samples that it has given up wait for the next."""

    methods: list[Solver]
    start: Point
    state: Any
    waiting: Tensor
    finished: Tensor | None = None
    steps: int = 0
    newton: NewtonState | None = None
    distance: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class NewtonAndBroyden(Solver, abstract=True):
    """Both methods in turn from the start, the second for the samples that the first fails on.

    Newton goes first on a small problem. Broyden is far cheaper on a large one that is well scaled,
    needs no derivatives, and may leap out of a hollow in the residual that holds Newton.
    """

    max_steps: int = _NEWTON.max_steps + _BROYDEN.max_steps

    def init(self, problem: Problem, point: Point) -> _Turn:
        is_small = problem.space.dimension(point.z) <= _FEW_UNKNOWNS
        return _begin([_NEWTON, _BROYDEN] if is_small else [_BROYDEN, _NEWTON], problem, point)

    def gave_up(self, state: _Turn) -> Tensor | None:
        return state.finished

    def distance(self, state: _Turn) -> Tensor | None:
        return state.distance

    def step(
        self, problem: Problem, point: Point, state: _Turn, active: Tensor
    ) -> tuple[Point, _Turn]:
        if len(state.methods) > 1 and _is_over(state, problem, active):
            point = state.start.where(active, point)
            state, earlier = _begin(state.methods[1:], problem, point), state
            state.newton = earlier.newton
        method, state.steps = state.methods[0], state.steps + 1
        try:
            point, state.state = method.step(problem, point, state.state, active & ~state.waiting)
        except (RuntimeError, TypeError) as error:
            if method is _BROYDEN or isinstance(error, torch.OutOfMemoryError):
                raise
            state.steps = method.max_steps  # The function can't be differentiated, as NumPy's.
        state.finished = None
        if isinstance(newton := state.state, NewtonState):
            state.waiting, state.finished = state.waiting | newton.stuck, newton.arrived
            if newton.steps:
                state.newton, state.distance = newton, newton.distance
        elif (newton := state.newton) is not None:
            # What Newton has found holds until Broyden gets much further.
            further = active & (point.norm < 0.01 * newton.lowest)
            state.distance = newton.distance = newton.distance.masked_fill(further, 0)
        if len(state.methods) == 1:
            spent = active if state.steps >= method.max_steps else state.waiting
            state.finished = spent if state.finished is None else spent | state.finished
        return point, state


def _begin(methods: list[Solver], problem: Problem, point: Point) -> _Turn:
    nobody = torch.zeros_like(point.norm, dtype=torch.bool)
    return _Turn(methods, point, methods[0].init(problem, point), nobody)


def _is_over(turn: _Turn, problem: Problem, active: Tensor) -> bool:
    if turn.steps >= turn.methods[0].max_steps:
        return True
    running, groups = active & ~turn.waiting, for_loop(problem).groups
    if turn.methods[0] is _NEWTON and turn.steps % 25 == 24:  # It is a wait, so it is seldom asked.
        return not any_of([running], active.device, groups)[0]
    return not groups and surely_not(running)
