"""The three kinds of equation: a fixed point, a root and a minimum. They never change."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from deq import _compat
from deq._cell.call import Cell
from deq._cell.errors import StateWritten
from deq._cell.modes import own_graph
from deq._core.problem import MappedPoint, Point, positive
from deq._core.rows import pull_back, select
from deq._core.state import Layout
from deq._core.trees import tensors

RUNAWAY = 30
"""A state this many times as large as the scale of its problem may have run off."""
_PART_SLACK = 30
"""Each tensor of a state must meet this many times the tolerance, at its own scale."""


@dataclass(frozen=True, eq=False)
class Equation:
    """What is asked of a cell. `layout` makes its state a `(rows, n)` matrix.

    The other fields of an equation are known once it has begun. Its tensors have an entry for each
    row.
    """

    layout: Layout

    kind: ClassVar[str]
    function: ClassVar[str]
    """What error messages call the user's function."""

    @classmethod
    def is_batched(cls, cell: Cell, z0: Any) -> bool:
        """What `batched=None` stands for."""
        return False

    def merged(self, z0: Any) -> Equation:
        """The same equation with the whole batch as one row."""
        return type(self)(self.layout.merged(z0))

    def begin(self, cell: Cell, z: Tensor, tol: float) -> tuple[Equation, Point]:
        """The first point, and the equation with whatever it takes from there."""
        raise NotImplementedError

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        """Call the function at `z`."""
        raise NotImplementedError

    def reference(self, point: Point) -> Tensor:
        """What the relative tolerance multiplies."""
        return point.scale

    def reported(self, point: Point) -> Tensor:
        """The figure that becomes `Solution.residual`."""
        return point.norm

    def doubts(self, before: Point | None, point: Point, tol: float, atol: float) -> Tensor | None:
        """The rows where a small residual doesn't yet show a solution. `before` is the point from
        which the solver has stepped."""
        return None

    def allowed_distance(self, point: Point, tol: float) -> Tensor:
        """The most that `Solver.distance_left` may be at a solution."""
        return point.scale * tol**0.5

    def _call(self, cell: Cell, z: Tensor) -> Any:
        if cell.writes_state:
            return cell(self.layout.unflatten(z, copy=True))
        before = _compat.version(z)
        result = cell(self.layout.unflatten(z))
        if _compat.version(z) != before:
            cell.writes_state = True
            raise StateWritten(cell, self.function)
        return result


@dataclass(frozen=True, eq=False)
class FixedPoint(Equation):
    """`r = f(z) − z`, relative to `‖f(z)‖`.

    Attributes:
        scale: The size of the problem. It is guessed from the start, unless it `is_measured`.
        limits: The least and the most that `‖f(z)‖` counts as. Without the upper one, a state
            could meet the tolerance by running off.
        parts: For a state of several tensors, the size of each after one step.
        checks_parts: Whether each step looks at those tensors one by one. That takes a dozen
            kernels, so a GPU leaves it to the verdict until that has found it to be needed.
        rounding: `Precision.rounding`.
    """

    scale: Any = None
    is_measured: bool = False
    limits: Any = None
    parts: Any = None
    checks_parts: bool = False
    rounding: float = 0.0

    kind, function = "fixed_point", "f"

    def begin(self, cell: Cell, z: Tensor, tol: float) -> tuple[Equation, Point]:
        point, layout = self.point_at(cell, z), self.layout
        if not tol:
            return self, point
        # A bounded cell may grow from a tiny input until its entries are about one.
        scale = self.scale if self.is_measured else point.scale.clamp_min(layout.sizes**0.5)
        tiny = torch.full_like(scale, torch.finfo(z.dtype).tiny)
        limits = tiny, torch.add(tiny, scale, alpha=reach(tol))
        parts, checks = None, self.checks_parts
        if len(layout.space.widths) > 1 and _PART_SLACK * tol < 1:
            parts = layout.space.part_norms((z + point.r).detach())
            checks = checks or z.is_cpu or not cell.execution.eager
        rounding = cell.precision(layout.precision).rounding
        return FixedPoint(layout, scale, self.is_measured, limits, parts, checks, rounding), point

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        image = self.layout.flatten(self._call(cell, z), "the result of f")
        r, norm = image - z, self.layout.space.norm
        if torch.is_grad_enabled():
            return MappedPoint(z, r, norm(r.detach()), norm(image.detach()), None, image)
        return Point(z, r, norm(r), norm(image))

    def reference(self, point: Point) -> Tensor:
        return positive(point.scale) if self.limits is None else point.scale.clamp(*self.limits)

    def reported(self, point: Point) -> Tensor:
        return point.norm / self.reference(point)

    def doubts(self, before: Point | None, point: Point, tol: float, atol: float) -> Tensor | None:
        return self.unsolved_parts(before, point, tol, atol) if self.checks_parts else None

    def unsolved_parts(self, before: Point | None, point: Point, tol: float, atol: float) -> Any:
        """The rows in which a small tensor is unsolved, beside a large one that hides it."""
        if self.parts is None:
            return None
        norms, r = self.layout.space.part_norms, point.r.detach()
        left, sizes = norms(r), norms(point.z.detach() + r)
        # A tensor whose solution is zero has only its first size to be compared with.
        unsolved = left > atol + _PART_SLACK * tol * sizes.maximum(self.parts * tol**0.5)
        # The rounding of the large tensors may reach the small ones, and can't be iterated away.
        noise = left <= (4 * self.rounding) * point.scale[:, None]
        has_settled = self.parts == 0
        if before is not None:
            has_settled = has_settled | (left >= norms(before.r.detach()))
        return (unsolved & ~(noise & has_settled)).any(dim=1)


def reach(tol: float) -> float:
    """How far a state may outgrow its problem before the tolerance stops growing with it."""
    return max(tol**-0.5, RUNAWAY)


@dataclass(frozen=True, eq=False)
class RelativeToStart(Equation):
    """An equation whose tolerance is relative to the residual at the start. If that was huge, the
    tolerance is met far from any solution, so the local slope must agree as well.

    Attributes:
        scale: The length of the residual at the start.
        start_size: That of the start itself.
        sign: For a root, what makes `g` a step towards it.
    """

    scale: Any = None
    start_size: Any = None
    sign: Any = None

    def _begun(self, z: Tensor, r: Tensor, sign: Tensor | None = None) -> RelativeToStart:
        norm = self.layout.space.norm
        return type(self)(self.layout, norm(r.detach()), norm(z.detach()), sign)

    def size(self, z: Tensor) -> Tensor:
        """What a distance from `z` is relative to. It stays positive at a solution of zero."""
        return self.layout.space.norm(z).maximum(self.start_size.clamp(max=1))

    def finest_size(self, z: Tensor) -> Tensor:
        return self.layout.space.finest(z, self.size(z))

    def allowed_distance(self, point: Point, tol: float) -> Tensor:
        # A steep equation has a large residual even this close, and one more step is cheap.
        return self.finest_size(point.z.detach()) * (0.01 * tol)

    def doubts(self, before: Point | None, point: Point, tol: float, atol: float) -> Tensor | None:
        if before is None or not tol:
            return None
        z, r, norm = point.z.detach(), point.r.detach(), self.layout.space.norm
        step, size = norm(z - before.z.detach()), self.finest_size(z)
        # The slope of a short step tells how far the solution still is.
        near = point.norm * step < min(10 * tol, tol**0.5) * size * norm(r - before.r.detach())
        return ~((point.norm <= atol) | (near & (step <= 0.1 * size)))


class Root(RelativeToStart):
    """`r = ∓g(z)`."""

    kind, function = "root_find", "g"

    def begin(self, cell: Cell, z: Tensor, tol: float) -> tuple[Equation, Point]:
        g = self._g(cell, z)
        sign = self._orientation(cell, z.detach(), g.detach())
        begun = self._begun(z, g, sign)
        return begun, Point(z, sign * g, begun.scale, begun.scale)

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        r = self.sign * self._g(cell, z)
        return Point(z, r, self.layout.space.norm(r.detach()), self.scale)

    def _g(self, cell: Cell, z: Tensor) -> Tensor:
        return self.layout.flatten(self._call(cell, z), "the result of g")

    def _orientation(self, cell: Cell, z: Tensor, g: Tensor) -> Tensor:
        """`g` and `−g` have the same roots, but only one of them is a step towards them."""
        norm, dot = self.layout.space.norm, self.layout.space.dot
        with torch.no_grad():
            direction = select(norm(g) > 0, g, 1.0)
            probe = direction * (0.01 * norm(z).clamp(min=1) / norm(direction))[:, None]
            falling = dot(self._g(cell, z + probe) - g, probe) < 0
            return (2 * falling.to(z.dtype) - 1)[:, None]


@dataclass(frozen=True, eq=False)
class Minimum(RelativeToStart):
    """`r = −∇objective(z)`."""

    start_objective: Any = None

    kind, function = "minimize", "objective"

    @classmethod
    def is_batched(cls, cell: Cell, z0: Any) -> bool:
        """One evaluation shows whether there is a value for each row."""
        whole = cls(Layout(z0, batched=False))
        with torch.no_grad():
            objective = whole._call(cell, whole.layout.flatten(z0))
        many = isinstance(objective, Tensor) and objective.ndim == 1
        return many and all(leaf.shape[:1] == objective.shape for leaf in tensors(z0))

    def begin(self, cell: Cell, z: Tensor, tol: float) -> tuple[Equation, Point]:
        r, objective = self._descent(cell, z)
        begun = replace(self._begun(z, r), start_objective=objective)  # type: ignore[call-arg]
        return begun, Point(z, r, begun.scale, begun.scale, objective)

    def doubts(self, before: Point | None, point: Point, tol: float, atol: float) -> Tensor | None:
        doubts = super().doubts(before, point, tol, atol)
        if doubts is None or point.objective is None:
            return doubts
        # After a start far above the minimum, the gradient must also be small beside the objective
        # that is left, as it isn't on a plateau. One that has all but vanished is no scale.
        left, start = point.objective.abs(), self.start_objective
        is_scale = (100 * left < start) & (left > 100 * tol**2 * start)
        is_steep = (point.norm - atol) * self.size(point.z.detach()) > 10 * tol * left
        return doubts | (is_scale & is_steep)

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        r, objective = self._descent(cell, z)
        return Point(z, r, self.layout.space.norm(r.detach()), self.scale, objective)

    def _descent(self, cell: Cell, z: Tensor) -> tuple[Tensor, Tensor]:
        """The negative gradient, and the objective."""
        if cell.execution.transformed:  # Detaching `z` would hide it from the transform.
            objective, product = torch.func.vjp(lambda z: self._objective(cell, z), z)  # type: ignore[misc]
            (r,) = product(-torch.ones_like(objective))
        else:
            differentiable, tracked = torch.is_grad_enabled(), cell.tracker.track(z)
            with torch.enable_grad(), nullcontext() if differentiable else own_graph():
                objective = self._objective(cell, tracked)
            r = pull_back(objective, tracked, -torch.ones_like(objective), differentiable)
        return r, self.layout.per_row(objective.detach().to(z.dtype))

    def hyperparameter_direction(self, cell: Cell, z: Tensor) -> Tensor:
        """`∂∇objective/∂θ` at `z`, for the scalar `θ = args[0]`."""
        args = cell.args
        if not args or not isinstance(args[0], Tensor) or args[0].numel() != 1:
            raise ValueError(
                "opa_direction='hyperparameter' needs a scalar tensor as args[0]; "
                "opa_direction='loss' serves any hyperparameters"
            )
        theta, z = args[0].detach().requires_grad_(), z.detach().requires_grad_()
        with cell.given((theta, *args[1:]), cell.keywords), torch.enable_grad():
            objective = self._objective(cell, z)
            slope = pull_back(objective, theta, torch.ones_like(objective), create_graph=True)
        return pull_back(slope, z, torch.ones_like(slope))

    def _objective(self, cell: Cell, z: Tensor) -> Tensor:
        objective = self._call(cell, z)
        shape = tuple(objective.shape) if isinstance(objective, Tensor) else type(objective)
        if shape != self.layout.samples and (shape != (1,) or self.layout.samples):
            raise ValueError(
                "objective must return a scalar tensor, or one value for each problem along "
                f"axis 0 of z0, or for each number in sample_index; got {shape}"
            )
        return objective if self.layout.batched else objective.sum().reshape(1)
