"""The linear system of the backward pass, as a problem for any solver."""

from __future__ import annotations

import torch
from torch import Tensor

from deq._core.problem import LoopProblem, Point
from deq._core.rows import Operator
from deq._core.space import WHOLE_ROWS, Space


class LinearProblem(LoopProblem):
    """`r(u) = b − A u`, relative to `‖b‖`, where `apply` multiplies by `A`."""

    kind = "linear"

    def __init__(
        self,
        apply: Operator,
        apply_transposed: Operator,
        b: Tensor,
        preconditioner: tuple[Operator, Operator] | None = None,
        symmetric: bool = False,
        source: LoopProblem | None = None,
        space: Space = WHOLE_ROWS,
    ) -> None:
        self.apply, self.apply_transposed, self.b = apply, apply_transposed, b
        self.symmetric, self.space = symmetric, space
        self.scale = self.space.norm(b)
        if source is not None:  # the products share its collectives and its rounding
            self.groups, self.noise, self.compiled = source.groups, source.noise, source.compiled
        if preconditioner is not None:
            self.preconditioner = preconditioner

    def start(self, u: Tensor | None) -> Point:
        """The first point: at `u`, or at zero, which needs no product."""
        return self.point(torch.zeros_like(self.b), self.b) if u is None else self.evaluate(u)

    def point(self, u: Tensor, r: Tensor) -> Point:
        """The point for an iterate whose residual is already known."""
        return Point(u, r, self.space.norm(r), self.scale)

    def evaluate(self, z: Tensor) -> Point:
        return self.point(z, self.b - self.apply(z))

    def linearize(self, z: Tensor) -> tuple[Point, Operator]:
        return self.evaluate(z), self.apply_transposed
