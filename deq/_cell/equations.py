"""The three kinds of equation: a fixed point, a root and a minimum. They never change."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from deq import _compat
from deq._cell.call import Cell
from deq._cell.errors import StateWritten
from deq._cell.modes import own_graph
from deq._core.problem import Point, relative_residual
from deq._core.rows import dot, norm, pull_back, select, unit
from deq._core.state import Layout
from deq._core.trees import tensors


@dataclass(frozen=True, eq=False)
class Equation:
    """What is asked of a cell, with its state as a `(rows, n)` matrix.

    Attributes:
        layout: Between the state and that matrix.
        samples: The shape of each figure in the `Solution`. A batch whose samples are tied is
            solved as one row, and still has a figure for each sample.
    """

    layout: Layout
    samples: tuple[int, ...]

    kind: ClassVar[str]
    function: ClassVar[str]
    """What error messages call the user's function."""

    @classmethod
    def of(cls, cell: Cell, z0: Any, batched: bool | None) -> Equation:
        layout = Layout(z0, bool(batched))
        return cls(layout, (layout.batch,) if batched else ())

    def merged(self, z0: Any) -> Equation:
        """The same equation with the whole batch as one row."""
        return type(self)(Layout(z0, batched=False), self.samples)

    def begin(self, cell: Cell, z: Tensor) -> tuple[Equation, Point]:
        """The first point, and the equation with whatever it takes from there."""
        return self, self.point_at(cell, z)

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        """Call the function at `z`."""
        raise NotImplementedError

    def reported(self, point: Point) -> Tensor:
        """The figure that becomes `Solution.residual`."""
        raise NotImplementedError

    def per_sample(self, values: Tensor) -> Tensor:
        """Give figures whose last axis has one entry for each row the shape that users see."""
        if self.layout.batched:
            return values
        return values.expand(*values.shape[:-1], *self.samples) if self.samples else values[..., 0]

    def _call(self, cell: Cell, z: Tensor) -> Any:
        if cell.writes_state:
            return cell(self.layout.unflatten(z, copy=True))
        before = _compat.version(z)
        result = cell(self.layout.unflatten(z))
        if _compat.version(z) != before:
            cell.writes_state = True
            raise StateWritten(cell, self.function)
        return result


class FixedPoint(Equation):
    """`r = f(z) − z`, relative to `‖f(z)‖`."""

    kind, function = "fixed_point", "f"

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        image = self.layout.flatten(self._call(cell, z), "the result of f")
        r = image - z
        if torch.is_grad_enabled():
            return Point(z, r, norm(r.detach()), norm(image.detach()))
        return Point(z, r, norm(r), norm(image))

    def reported(self, point: Point) -> Tensor:
        return relative_residual(point)


@dataclass(frozen=True, eq=False)
class RelativeToStart(Equation):
    """An equation whose tolerance is relative to the residual at the start. If that was huge, the
    tolerance is met far from any solution, so the local slope must agree as well.

    Attributes:
        scale: The length of the residual at the start.
        size: That of the start itself, but at least one.
        sign: For a root, what makes `g` a step towards it.
    """

    scale: Any = None
    size: Any = None
    sign: Any = None

    def reported(self, point: Point) -> Tensor:
        return point.norm

    def _begun(self, z: Tensor, r: Tensor, sign: Tensor | None = None) -> RelativeToStart:
        size = norm(z.detach()).clamp(min=1)
        return type(self)(self.layout, self.samples, norm(r.detach()), size, sign)

    def is_small(self, point: Point, tol: float, atol: float) -> Tensor:
        """Where a residual is small in itself, and not merely beside that of the start."""
        return point.norm <= atol + 100 * tol * norm(point.z).clamp(min=1).minimum(self.size)

    def step_shows_solution(self, before: Point, point: Point, tol: float) -> Tensor:
        """Where the last step was short, and its slope puts the solution close by."""
        z, r = point.z.detach(), point.r.detach()
        step, size = norm(z - before.z.detach()), norm(z).clamp(min=1)
        near = point.norm * step < tol**0.5 * size * norm(r - before.r.detach())
        return near & (step <= 0.1 * size)

    def probe_shows_none(
        self, evaluate: Callable[[Tensor], Point], point: Point, tol: float
    ) -> Tensor:
        """Where the slope at `point`, by one more evaluation, puts the solution far away."""
        with torch.no_grad():
            probe = unit(point.r) * (0.01 * norm(point.z).clamp(min=1))[:, None]
            change = norm(evaluate(point.z + probe).r - point.r)
            return 0.01 * point.norm > tol**0.5 * change


class Root(RelativeToStart):
    """`r = ∓g(z)`."""

    kind, function = "root_find", "g"

    def begin(self, cell: Cell, z: Tensor) -> tuple[Equation, Point]:
        g = self._g(cell, z)
        sign = self._orientation(cell, z.detach(), g.detach())
        begun = self._begun(z, g, sign)
        return begun, Point(z, sign * g, begun.scale, begun.scale)

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        r = self.sign * self._g(cell, z)
        return Point(z, r, norm(r.detach()), self.scale)

    def _g(self, cell: Cell, z: Tensor) -> Tensor:
        return self.layout.flatten(self._call(cell, z), "the result of g")

    def _orientation(self, cell: Cell, z: Tensor, g: Tensor) -> Tensor:
        """`g` and `−g` have the same roots, but only one of them is a step towards them."""
        with torch.no_grad():
            direction = select(norm(g) > 0, g, 1.0)
            probe = direction * (0.01 * norm(z).clamp(min=1) / norm(direction))[:, None]
            falling = dot(self._g(cell, z + probe) - g, probe) < 0
            return (2 * falling.to(z.dtype) - 1)[:, None]


class Minimum(RelativeToStart):
    """`r = −∇objective(z)`."""

    kind, function = "minimize", "objective"

    @classmethod
    def of(cls, cell: Cell, z0: Any, batched: bool | None) -> Equation:
        """Unless `batched` is given, one evaluation shows whether there is a value for each row."""
        equation = super().of(cell, z0, batched)
        if batched is None:
            with torch.no_grad():
                objective = equation._call(cell, equation.layout.flatten(z0))
            many = isinstance(objective, Tensor) and objective.ndim == 1
            if many and all(leaf.shape[:1] == objective.shape for leaf in tensors(z0)):
                return super().of(cell, z0, True)
        return equation

    def begin(self, cell: Cell, z: Tensor) -> tuple[Equation, Point]:
        r, objective = self._descent(cell, z)
        begun = self._begun(z, r)
        return begun, Point(z, r, begun.scale, begun.scale, objective)

    def point_at(self, cell: Cell, z: Tensor) -> Point:
        r, objective = self._descent(cell, z)
        return Point(z, r, norm(r.detach()), self.scale, objective)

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
        return r, objective.detach().to(z.dtype)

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
        if shape != self.samples and (shape != (1,) or self.samples):
            raise ValueError(
                "objective must return a scalar tensor, or one value for each problem along "
                f"axis 0 of z0; got {shape}"
            )
        return objective if self.layout.batched else objective.sum().reshape(1)
