"""Conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from deq._core.problem import Point, Problem
from deq._core.rows import divide, select
from deq.solvers._linear import LinearProblem
from deq.solvers.base import Solver

_State = tuple[Tensor, Tensor] | None


@dataclass(frozen=True, kw_only=True)
class CG(Solver):
    """Conjugate gradients, for the backward pass: AID-CG of Grazzi et al. (2020).

    It needs a symmetric positive definite system, such as the Hessian at a minimum. A sample
    that meets negative curvature stays where it is, unconverged.

    Args:
        normal_equations: Work on `AᵀA`, which suits any system. It takes two products a step
            and squares the condition number.

    Examples:
        >>> import deq
        >>> backward = deq.Implicit(deq.CG(max_steps=20, normal_equations=True))
    """

    normal_equations: bool = False

    solves = frozenset({"linear"})

    def step(
        self, problem: Problem, point: Point, state: _State, active: Tensor
    ) -> tuple[Point, _State]:
        assert isinstance(problem, LinearProblem)
        space = problem.space
        if self.normal_equations:
            direction = problem.apply_transposed(point.r)
            energy = space.dot(direction, direction)
        else:
            direction = problem.precondition(point.r) if problem.symmetric else point.r
            # An indefinite estimate, as SR1's may be, is no preconditioner.
            direction = select(space.dot(direction, point.r) > 0, direction, point.r)
            energy = space.dot(direction, point.r)
        if state is not None:
            direction = direction + divide(energy, state[1], state[1] > 0)[:, None] * state[0]
        # Unit length keeps the product in range when the cell runs in half precision.
        size = space.norm(direction)
        along = direction * divide(1.0, size, size > 0)[:, None]
        image = problem.apply(along)
        curvature = size * space.dot(image if self.normal_equations else along, image)
        length = divide(energy, curvature, active & ~(curvature <= 0))[:, None]
        new = problem.point(point.z + length * along, point.r - length * image)
        return new, (direction, energy)
