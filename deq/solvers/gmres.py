"""Restarted GMRES."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq._core.checks import check_int
from deq._core.problem import Point, Problem
from deq._core.products import product, solve_with
from deq._core.rows import divide
from deq._core.space import Space
from deq.solvers._buffer import VectorBuffer, grow, matvec
from deq.solvers._linear import LinearProblem
from deq.solvers.base import Solver

_TINY = 1e-30


class _Arnoldi:
    """An orthonormal Krylov basis, and the QR factors of its Hessenberg matrix."""

    def __init__(self, point: Point, space: Space, memory: int) -> None:
        self.basis = VectorBuffer(point.z, space, memory + 1)
        self.restart(point)

    def restart(self, point: Point) -> None:
        self.origin, self.size = point, 0
        self.basis.put(0, self.basis.space.unit(point.r))
        self._rotation = torch.ones_like(point.norm)[:, None, None]
        self._triangle = self._rotation[:, :0, :0]

    def extend(self, w: Tensor) -> None:
        """Add `w`, the product with the newest basis vector."""
        k = self.size
        whole = self.basis.orthonormalize(k + 1, w)
        column, below = matvec(self._rotation, whole[:, :-1]), whole[:, -1]
        # The gradient of hypot is NaN at zero, and Newton's inner solve may be differentiated.
        radius = torch.hypot(column[:, k], below + _TINY if below.requires_grad else below)
        # A dependent column gets a unit pivot and a rotation that leaves it no weight.
        sound = ~(radius <= 16 * torch.finfo(w.dtype).eps * torch.linalg.vector_norm(whole, dim=1))
        cos = divide(column[:, k], radius, sound)
        sin = torch.where(sound, divide(below, radius, sound), 1)
        self._triangle = grow(self._triangle, k + 1)
        self._triangle[:, :k, k] = column[:, :k]
        self._triangle[:, k, k] = torch.where(sound, radius, 1)
        self._rotation = grow(self._rotation, k + 2)
        self._rotation[:, k + 1, k + 1] = 1
        givens = torch.stack([cos, sin, -sin, cos], dim=1).unflatten(1, (2, 2))
        self._rotation[:, k:] = product(givens, self._rotation[:, k:].clone())
        self.size = k + 1

    def minimiser(self) -> tuple[Tensor, Tensor]:
        """The best move from the origin before preconditioning, and the residual it leaves."""
        target = self._rotation[:, :, :1] * self.origin.norm[:, None, None]
        back_substitute = partial(torch.linalg.solve_triangular, upper=True)
        weights = solve_with(back_substitute, self._triangle, target[:, :-1])
        move = self.basis.combine(pad(weights[:, :, 0], (0, 1)))
        return move, self.basis.combine(self._rotation[:, -1] * target[:, -1])


@dataclass(frozen=True, kw_only=True)
class GMRES(Solver):
    """The smallest residual in the Krylov space (Saad and Schultz, 1986), for the backward pass.

    Args:
        memory: The basis size at which the method restarts.
        precondition: In `Implicit`, precondition by the forward solver's estimate `Hᵀ`. As the
            `refine` solver of `SHINE`, that is always done.

    Examples:
        >>> import deq
        >>> backward = deq.Implicit(deq.GMRES(max_steps=20, precondition=True))
    """

    memory: int = 64
    precondition: bool = False

    solves = frozenset({"linear"})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("memory", self.memory, 1)

    def init(self, problem: Problem, point: Point) -> _Arnoldi:
        dimension = problem.space.dimension(point.z)
        return _Arnoldi(point, problem.space, max(min(self.memory, self.max_steps, dimension), 1))

    def step(
        self, problem: Problem, point: Point, state: _Arnoldi, active: Tensor
    ) -> tuple[Point, _Arnoldi]:
        assert isinstance(problem, LinearProblem)
        if state.size + 1 == state.basis.capacity:
            state.restart(point)
        state.extend(problem.apply(problem.precondition(state.basis[state.size])))
        move, r = state.minimiser()
        return problem.point(state.origin.z + problem.precondition(move), r), state
