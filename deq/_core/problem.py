"""Fixed points, roots and minima in the one form that solvers see: find `z` with `r(z) = 0`.

`r` is signed so that `A = −∂r/∂z` is near the identity or positive definite. Every vector is a
`(batch, n)` matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from deq._core.host import surely
from deq._core.precision import EPS
from deq._core.rows import Operator
from deq._core.space import WHOLE_ROWS, Space

_TINY = {dtype: torch.finfo(dtype).tiny for dtype in EPS}


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate and what is known there.

    Attributes:
        z: The iterate, `(batch, n)`.
        r: The residual at `z`, `(batch, n)`. `z + r` is the step of plain iteration.
        norm: `‖r‖` for each sample.
        scale: The size that the residual is relative to.
        objective: For a minimisation, the objective of each sample.
    """

    z: Tensor
    r: Tensor
    norm: Tensor
    scale: Tensor
    objective: Tensor | None = None

    def where(self, mask: Tensor, other: Point) -> Point:
        """This point for the samples in `mask`, and `other` for the rest."""
        if surely(mask):
            return self
        rows, objective = mask.unsqueeze(1), self.objective
        if objective is not None and other.objective is not None:
            objective = torch.where(mask, objective, other.objective)
        return Point(
            torch.where(rows, self.z, other.z),
            torch.where(rows, self.r, other.r),
            torch.where(mask, self.norm, other.norm),
            self.scale if self.scale is other.scale else torch.where(mask, self.scale, other.scale),
            objective,
        )

    @property
    def informative(self) -> Tensor:
        """Where the residual is above rounding, so that a step says something about the
        Jacobian."""
        return self.norm > self.scale * (8 * torch.finfo(self.z.dtype).eps)


@dataclass(frozen=True, eq=False)
class MappedPoint(Point):
    """A differentiable evaluation of a fixed point's function, whose `image` is `f(z)`. To form
    that again as `z + r` would cost passes over the state, forward and backward."""

    image: Any = None


def image_of(point: Point) -> Tensor:
    """`z + r`."""
    return point.image if isinstance(point, MappedPoint) else point.z + point.r


def positive(scale: Tensor) -> Tensor:
    """`scale`, made safe to divide by."""
    return scale.clamp_min(_TINY[scale.dtype])


def _identity(v: Tensor) -> Tensor:
    return v


_NO_PRECONDITIONER = _identity, _identity


class Problem:
    """What a solver may ask of the problem that it solves."""

    kind: ClassVar[str]
    has_outer_loss = False
    space: Space = WHOLE_ROWS
    """Has `norm(a)` and `dot(a, b)` for each sample. With `sample_index`, a sample takes several
    rows, and each of them gets the figure of the whole."""
    preconditioner: tuple[Operator, Operator] = _NO_PRECONDITIONER
    """The estimate of `A⁻¹` to start from, and its transpose: usually the identity."""

    def evaluate(self, z: Tensor) -> Point:
        """Evaluate the residual at `z`."""
        raise NotImplementedError

    def linearize(self, z: Tensor) -> tuple[Point, Operator]:
        """Evaluate at `z`, and also return the product `σ ↦ Aᵀσ` there."""
        raise NotImplementedError

    def precondition(self, r: Tensor) -> Tensor:
        """Apply the `preconditioner`."""
        return r if self.preconditioner is _NO_PRECONDITIONER else self.preconditioner[0](r)

    def outer_gradient(self, z: Tensor) -> Tensor:
        """The gradient of `outer_loss` at `z`, if `has_outer_loss`."""
        raise NotImplementedError

    def reported(self, point: Point) -> Tensor:
        """The figure that becomes `Solution.residual`."""
        return point.norm / positive(point.scale)


class LoopProblem(Problem):
    """What the package's own loop and solvers may ask besides. None of it is public."""

    groups: Sequence[Any] = ()
    """The process groups whose ranks must all make the same number of evaluations."""
    noise = 0.0
    """`Precision.noise`, where the residual's scale allows it to be told. Otherwise 0."""
    rounding = 0.0
    """`Precision.rounding`, likewise."""
    compiled = False
    """Whether the whole loop is being compiled or exported, as one graph."""
    static = False
    """Whether the loop is in Python and calls one compiled step again and again. The step count
    must then be a tensor, and no shape may change, or the step would be compiled anew."""
    halts = False
    """Whether the user has a stopping rule, which `halted` applies."""
    wants_estimate = True
    """Whether anything will use the solver's inverse estimate after its last step."""

    def expect(self, last: bool) -> None:
        """Note whether the next step is likely the `last`."""

    def leave_out(self, point: Point | None = None, active: Tensor | None = None) -> None:
        """From now on, rows that are not `active` may keep their part of `point`. Without these,
        all rows are evaluated again."""

    def halted(self, z: Tensor, step: int) -> Tensor:
        """The rows that the user's rule stops at this iterate."""
        raise NotImplementedError

    def few_unknowns(self, count: int) -> Tensor | None:
        """Each row's number of unknowns, if they differ and some may be below `count`."""
        return None

    def reference(self, point: Point) -> Tensor:
        """What the relative tolerance multiplies."""
        return point.scale

    def doubts(self, before: Point | None, point: Point, solver: Any, state: Any) -> Tensor | None:
        """The samples that must go on from `point`, even if they meet the tolerance."""
        return None


def for_loop(problem: Problem) -> LoopProblem:
    """`problem`, or the defaults if it is of a user's own class."""
    return problem if isinstance(problem, LoopProblem) else _DEFAULTS


_DEFAULTS = LoopProblem()
