"""The three kinds of problem: a fixed point, a root and a minimum."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq._cell.call import Cell
from deq._cell.modes import own_graph
from deq._cell.problem import CellProblem
from deq._core.problem import Point
from deq._core.products import TF32_EPS
from deq._core.rows import dot, norm, pull_back, select
from deq._core.state import Layout, tensors


def noise_limit(problem: CellProblem) -> float:
    """The most that the cell's rounding might leave of a relative residual. A float32 cell may
    compute in TF32, and a float64 one may have float32 parts, without saying so."""
    if problem.layout.dtype == torch.float64:
        return 8 * max(problem.layout.rounding, torch.finfo(torch.float32).eps)
    autocast = problem.cell.autocast
    lowered = 0.0 if autocast is None else torch.finfo(autocast).eps
    return 8 * max(problem.layout.rounding, lowered, TF32_EPS)


class FixedPointProblem(CellProblem):
    """`r = f(z) − z`, relative to `‖f(z)‖`."""

    kind, function = "fixed_point", "f"

    @property
    def _noise(self) -> float:  # type: ignore[override]
        return noise_limit(self)

    def point_at(self, z: Tensor) -> Point:
        image = self.layout.flatten(self.call(z), "the result of f")
        r = image - z
        if torch.is_grad_enabled():
            return Point(z, r, norm(r.detach()), norm(image.detach()))
        return Point(z, r, norm(r), norm(image))


class _RelativeToStart(CellProblem):
    """A problem whose tolerance is relative to the residual at the start."""

    _scale: Tensor | None = None

    def merge(self) -> bool:
        if self.layout.batched:
            self._scale = None
        return super().merge()

    def _point(self, z: Tensor, r: Tensor, objective: Tensor | None = None) -> Point:
        length = norm(r.detach())
        if self._scale is None:
            self._scale, self.start_size = length, norm(z.detach()).clamp(min=1)
        return Point(z, r, length, self._scale, objective)

    def reported(self, point: Point) -> Tensor:
        return point.norm


class RootProblem(_RelativeToStart):
    """`r = ∓g(z)`, relative to `‖g(z0)‖`."""

    kind, function = "root_find", "g"

    def point_at(self, z: Tensor) -> Point:
        g = self._g(z)
        if self._scale is None:
            self._sign = self._orientation(z.detach(), g.detach())
        return self._point(z, self._sign * g)

    def for_cell(self, cell: Cell) -> CellProblem:
        other = RootProblem(cell, self.z0, self.layout.batched)
        other._scale, other.start_size, other._sign = self._scale, self.start_size, self._sign
        return other

    def start(self) -> Point:
        point = super().start()
        if self.cell.has_statistics:
            # The probe for the sign has overwritten the statistics of the kept evaluation.
            self.kept = None
        return point

    def _g(self, z: Tensor) -> Tensor:
        return self.layout.flatten(self.call(z), "the result of g")

    def _orientation(self, z: Tensor, g: Tensor) -> Tensor:
        """`g` and `−g` have the same roots, but only one of them is a step towards them."""
        with torch.no_grad():
            direction = select(norm(g) > 0, g, 1.0)
            probe = direction * (0.01 * norm(z).clamp(min=1) / norm(direction))[:, None]
            falling = dot(self._g(z + probe) - g, probe) < 0
            return (2 * falling.to(z.dtype) - 1)[:, None]


class MinimumProblem(_RelativeToStart):
    """`r = −∇objective(z)`, relative to the gradient at `z0`."""

    kind, function = "minimize", "objective"

    def __init__(
        self,
        cell: Cell,
        z0: Any,
        batched: bool | None,
        outer_loss: Callable[[Any], Tensor] | None = None,
    ) -> None:
        super().__init__(cell, z0, batched, outer_loss)
        if batched is None:
            with torch.no_grad():
                objective = self.call(self.layout.flatten(z0))
            if isinstance(objective, Tensor) and objective.ndim == 1:
                batch = (objective.shape[0],)
                if all(leaf.shape[:1] == batch for leaf in tensors(z0)):
                    self.layout, self.samples = Layout(z0, batched=True), batch

    def point_at(self, z: Tensor) -> Point:
        if _compat.in_transform():  # Detaching `z` would hide it from the `torch.func` transform.
            objective, product = torch.func.vjp(self._objective, z)  # type: ignore[misc]
            (r,) = product(-torch.ones_like(objective))
        else:
            differentiable = torch.is_grad_enabled()
            z_in = self.tracked(z)
            with torch.enable_grad(), nullcontext() if differentiable else own_graph():
                objective = self._objective(z_in)
            r = pull_back(objective, z_in, -torch.ones_like(objective), differentiable)
        return self._point(z, r, objective.detach().to(z.dtype))

    def hyperparameter_direction(self, z: Tensor) -> Tensor:
        """`∂∇objective/∂θ` at `z`, for the scalar `θ = args[0]`."""
        args = self.cell.args
        if not args or not isinstance(args[0], Tensor) or args[0].numel() != 1:
            raise ValueError(
                "opa_direction='hyperparameter' needs a scalar tensor as args[0]; "
                "opa_direction='loss' serves any hyperparameters"
            )
        theta, z = args[0].detach().requires_grad_(), z.detach().requires_grad_()
        self.cell.args = (theta, *args[1:])
        try:
            with torch.enable_grad():
                objective = self._objective(z)
                slope = pull_back(objective, theta, torch.ones_like(objective), create_graph=True)
        finally:
            self.cell.args = args
        return pull_back(slope, z, torch.ones_like(slope))

    def _objective(self, z: Tensor) -> Tensor:
        objective = self.call(z)
        shape = tuple(objective.shape) if isinstance(objective, Tensor) else type(objective)
        if shape != self.samples and (shape != (1,) or self.samples):
            raise ValueError(
                "objective must return a scalar tensor, or one value for each problem along "
                f"axis 0 of z0; got {shape}"
            )
        return objective if self.layout.batched else objective.sum().reshape(1)
