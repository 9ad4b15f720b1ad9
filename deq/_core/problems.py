"""Fixed points, roots and minima in the one form that solvers see: find `z` with `r(z) = 0`.

`r` is signed so that `A = −∂r/∂z` is near the identity or positive definite. Every vector is a
`(batch, n)` matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from deq._cell.call import SteadyCell
from deq._core.rows import Operator, dot, norm, pull_back, select
from deq._core.state import Layout, walk


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate and what is known there.

    Attributes:
        z: The iterate, `(batch, n)`.
        r: The residual at `z`, `(batch, n)`. `z + r` is the step of plain iteration.
        norm: `‖r‖` for each sample.
        scale: What the relative tolerance multiplies.
        objective: For a minimisation, the objective of each sample.
    """

    z: Tensor
    r: Tensor
    norm: Tensor
    scale: Tensor
    objective: Tensor | None = None

    def where(self, mask: Tensor, other: Point) -> Point:
        """This point for the samples in `mask`, and `other` for the rest."""
        pairs = zip(vars(self).values(), vars(other).values())
        chosen: list[Any] = [a if a is None else select(mask, a, b) for a, b in pairs]
        return Point(*chosen)

    @property
    def informative(self) -> Tensor:
        """Where the residual is above rounding, so that a step from here can teach something."""
        return self.norm > 8 * torch.finfo(self.z.dtype).eps * self.scale


def _identity(v: Tensor) -> Tensor:
    return v


class Problem:
    """What a solver may ask of the problem that it solves."""

    kind: ClassVar[str]
    has_outer_loss = False
    preconditioner: tuple[Operator, Operator] = (_identity, _identity)
    """The estimate of `A⁻¹` to start from, and its transpose: the identity, unless refining."""

    def evaluate(self, z: Tensor) -> Point:
        """Evaluate the residual at `z`."""
        raise NotImplementedError

    def linearize(self, z: Tensor) -> tuple[Point, Operator]:
        """Evaluate at `z`, and also return the product `σ ↦ Aᵀσ` there."""
        raise NotImplementedError

    def precondition(self, r: Tensor) -> Tensor:
        """Apply the `preconditioner`."""
        return self.preconditioner[0](r)

    def outer_gradient(self, z: Tensor) -> Tensor:
        """The gradient of `outer_loss` at `z`, if `has_outer_loss`."""
        raise NotImplementedError

    def reported(self, point: Point) -> Tensor:
        """The figure that becomes `Solution.residual`."""
        return torch.where(point.norm == 0, 0, point.norm / point.scale)


class CellProblem(Problem):
    """A problem given by a user's function of a nested state."""

    function: ClassVar[str]

    def __init__(
        self,
        cell: SteadyCell,
        z0: Any,
        batched: bool | None,
        outer_loss: Callable[[Any], Tensor] | None = None,
    ) -> None:
        layout = Layout(z0, bool(batched))
        self._samples = (layout.batch,) if layout.batched else ()
        self.cell, self.layout, self.outer_loss = cell, layout, outer_loss
        self.has_outer_loss = outer_loss is not None
        self._copies_input = True
        self._mark = object()
        self._scale: Tensor | None = None
        self._sign: Tensor | None = None

    def evaluate(self, z: Tensor, record: bool = False) -> Point:
        raise NotImplementedError

    def start(self, z0: Any) -> Point:
        """The first point. A batch that BatchNorm ties together becomes one problem."""
        point = self.evaluate(self.layout.flatten(z0))
        if not (self.cell.couples_samples and self.layout.batched):
            return point
        self.layout = Layout(z0, batched=False)
        self._scale = self._sign = None
        return self.evaluate(self.layout.flatten(z0))

    def tracked(self, z: Tensor) -> Tensor:
        """`z` as a tensor to differentiate by, still tied to its history while gradients are on."""
        if torch.compiler.is_exporting():
            raise ValueError(
                "a solver that differentiates in its steps can't be exported; use Broyden, "
                "Anderson or Picard (with deq-train export: -s Broyden)"
            )
        if torch.is_grad_enabled() and z.requires_grad:
            return z.view_as(z)
        leaf = z.detach().requires_grad_()
        vars(leaf)["_made_by"] = self._mark
        return leaf

    def needs_gradient(self, output: Tensor) -> bool:
        """Whether `output` depends on any leaf besides those from `tracked`."""
        pending: list[Any] = [output.grad_fn]
        seen = set()
        while pending:
            node = pending.pop()
            if node is None or node in seen:
                continue
            leaf = getattr(node, "variable", None)
            if leaf is not None and getattr(leaf, "_made_by", None) is not self._mark:
                return True
            seen.add(node)
            pending.extend(parent for parent, _ in node.next_functions)
        return False

    def per_sample(self, values: Tensor) -> Tensor:
        """Give figures whose last axis has one entry for each row the shape that users see."""
        return (
            values.expand(*values.shape[:-1], *self._samples) if self._samples else values[..., 0]
        )

    def linearize(self, z: Tensor) -> tuple[Point, Operator]:
        unrolled = torch.is_grad_enabled()
        z_in = self.tracked(z)
        with torch.enable_grad():
            point = self.evaluate(z_in)
        r = point.r
        plain = Point(z, r if unrolled else r.detach(), point.norm, point.scale, point.objective)
        return plain, lambda sigma: -pull_back(r, z_in, sigma, unrolled)

    def outer_gradient(self, z: Tensor) -> Tensor:
        assert self.outer_loss is not None
        z = z.detach().requires_grad_()
        loss = self.cell.sibling(self.outer_loss, "outer_loss")
        with torch.enable_grad(), loss.hold(traceless=True):
            value = loss(self.layout.unflatten(z, copy=True))
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
            raise ValueError("outer_loss must return a scalar tensor that depends on its argument")
        return pull_back(value, z, torch.ones_like(value))

    def _call(self, z: Tensor, record: bool) -> Any:
        """Call the function, on a copy of `z` if the first call showed that it writes there."""
        state = self.layout.unflatten(z, copy=self._copies_input)
        if self.cell.calls:
            return self.cell(state, record)
        versions = [(leaf, leaf._version) for _, leaf in walk(state)]
        try:
            result = self.cell(state, record)
        except RuntimeError as error:
            self._blame_batch_size(error)
            raise
        self._copies_input = any(leaf._version != version for leaf, version in versions)
        return result

    def _blame_batch_size(self, error: RuntimeError) -> None:
        sizes = {
            path: arg.shape[0]
            for path, arg in walk(self.cell.args, "args")
            if isinstance(arg, Tensor) and arg.ndim
        }
        unmatched = sizes and self.layout.batched and self.layout.batch not in sizes.values()
        if unmatched and "size" in str(error):
            path, size = next(iter(sizes.items()))
            raise ValueError(
                f"z0 has batch size {self.layout.batch}, but {path} has {size}: {error}"
            ) from error

    def _relative_to_start(self, z: Tensor, r: Tensor, objective: Tensor | None = None) -> Point:
        length = norm(r.detach())
        if self._scale is None:
            self._scale = length
        return Point(z, r, length, self._scale, objective)


class FixedPointProblem(CellProblem):
    """`r = f(z) − z`, relative to `‖f(z)‖`."""

    kind, function = "fixed_point", "f"

    def evaluate(self, z: Tensor, record: bool = False) -> Point:
        image = self.layout.flatten(self._call(z, record), "the result of f")
        r = image - z
        return Point(z, r, norm(r.detach()), norm(image.detach()))


class RootProblem(CellProblem):
    """`r = ∓g(z)`, relative to `‖g(z0)‖`."""

    kind, function = "root_find", "g"

    def evaluate(self, z: Tensor, record: bool = False) -> Point:
        g = self._g(z, record)
        if self._sign is None:
            self._sign = self._orientation(z.detach(), g.detach())
        return self._relative_to_start(z, self._sign * g)

    def reported(self, point: Point) -> Tensor:
        return point.norm

    def _g(self, z: Tensor, record: bool = False) -> Tensor:
        return self.layout.flatten(self._call(z, record), "the result of g")

    @torch.no_grad()
    def _orientation(self, z: Tensor, g: Tensor) -> Tensor:
        """`g` and `−g` have the same roots, but only one of them is a step towards them."""
        direction = select(norm(g) > 0, g, 1.0)
        probe = direction * (0.01 * norm(z).clamp(min=1) / norm(direction))[:, None]
        falling = dot(self._g(z + probe) - g, probe) < 0
        return (2 * falling.to(z.dtype) - 1)[:, None]


class MinimumProblem(CellProblem):
    """`r = −∇objective(z)`, relative to the gradient at `z0`."""

    kind, function = "minimize", "objective"

    def __init__(
        self,
        cell: SteadyCell,
        z0: Any,
        batched: bool | None,
        outer_loss: Callable[[Any], Tensor] | None = None,
    ) -> None:
        super().__init__(cell, z0, batched, outer_loss)
        if batched is None:
            with torch.no_grad():
                objective = self._call(self.layout.flatten(z0), record=False)
            if isinstance(objective, Tensor) and objective.ndim == 1:
                batch = (objective.shape[0],)
                if all(leaf.shape[:1] == batch for _, leaf in walk(z0)):
                    self.layout, self._samples = Layout(z0, batched=True), batch

    def evaluate(self, z: Tensor, record: bool = False) -> Point:
        differentiable = torch.is_grad_enabled()
        z_in = self.tracked(z)
        with torch.enable_grad():
            objective = self._objective(z_in, record)
        r = pull_back(objective, z_in, -torch.ones_like(objective), differentiable)
        return self._relative_to_start(z, r, objective.detach().to(z.dtype))

    def reported(self, point: Point) -> Tensor:
        return point.norm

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

    def _objective(self, z: Tensor, record: bool = False) -> Tensor:
        objective = self._call(z, record)
        shape = tuple(objective.shape) if isinstance(objective, Tensor) else type(objective)
        if shape != self._samples and (shape != (1,) or self._samples):
            raise ValueError(
                "objective must return a scalar tensor, or one value for each problem along "
                f"axis 0 of z0; got {shape}"
            )
        return objective if self.layout.batched else objective.sum().reshape(1)
