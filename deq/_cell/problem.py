"""A user's function of a nested state, as a problem on `(batch, n)` matrices."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor

from deq import _compat
from deq._cell.call import Cell
from deq._cell.modes import own_graph
from deq._core.host import is_traced
from deq._core.problem import Point, Problem
from deq._core.rows import Operator, norm, pull_back, unit
from deq._core.state import Layout


class CellProblem(Problem):
    """The base of the three kinds of problem, which differ in `point_at`.

    The evaluation at the solution is special: it builds the graph for the backward pass, and moves
    running statistics. So that it isn't made twice, the loop says when an evaluation is likely to
    be the last. That one is made in full and kept, until it is either used or outdated.
    """

    function: ClassVar[str]
    """What error messages call the user's function."""
    start_size: Tensor | None = None
    """Where the tolerance is relative to the start: `‖z0‖`, but at least one."""

    def __init__(
        self,
        cell: Cell,
        z0: Any,
        batched: bool | None,
        outer_loss: Callable[[Any], Tensor] | None = None,
    ) -> None:
        self.cell, self.z0, self.outer_loss = cell, z0, outer_loss
        self.has_outer_loss = outer_loss is not None
        self.layout = Layout(z0, bool(batched))
        self.samples = (self.layout.batch,) if self.layout.batched else ()
        self.prepare: Callable[[Tensor], Tensor] | None = None
        """If last evaluations are to be kept, what to do to their `z` first."""
        self.kept: Point | None = None
        self.kept_at: Tensor | None = None
        """The solver's own `z` for the kept evaluation."""
        self.final: Point | None = None
        """The evaluation at the solution, once it is made, without its graph."""
        self.expects_last = False
        self.noted: list[Point] | None = None
        """While this is a list, it collects the evaluations."""
        self.shortcut: Callable[[Tensor], Point] | None = None
        """If set, it evaluates only the rows that are still running."""
        self._tried: Tensor | None = None
        self.builds_graph = torch.is_grad_enabled()
        # This marks the problem's own leaves. It is a list, since torch 2.9 can't trace object().
        self._mark: list[Any] = []

    @property
    def _rounding(self) -> float:  # type: ignore[override]
        lowered = 0.0 if self.layout.dtype == torch.float64 else self.cell.rounding
        return max(self.layout.rounding, lowered)

    @property
    def _groups(self) -> list[Any]:  # type: ignore[override]
        return self.cell.groups

    def point_at(self, z: Tensor) -> Point:
        """Call the function at `z`."""
        raise NotImplementedError

    def evaluate(self, z: Tensor, record: bool = False) -> Point:
        """With `record`, `z` is the solution, and running statistics move."""
        point = self._evaluate(z, record)
        if self.noted is not None:
            self.noted.append(point)
        return point

    def _evaluate(self, z: Tensor, record: bool) -> Point:
        kept, self.kept = self.kept, None
        if self.start_size is not None:
            self._tried = z.detach()
        if kept is not None and kept.z is not z:
            kept = None  # its activations must go before the next ones are made
        if record:
            point = self._in_full(z) if kept is None else kept
            self.cell.commit_statistics()
            self.final = Point(z.detach(), point.r.detach(), point.norm, point.scale)
            return point
        if not self.expects_last or self.prepare is None:
            return (self.shortcut or self.point_at)(z)
        with torch.set_grad_enabled(self.builds_graph):
            point = self._in_full(self.prepare(z))
        self.kept, self.kept_at = point, z
        return Point(z, point.r.detach(), point.norm, point.scale, point.objective)

    def _in_full(self, z: Tensor) -> Point:
        self.cell.reset_statistics()
        if self.cell.autocast is not None and not torch.compiler.is_compiling():
            # Autocast would reuse weights that it cast with gradients off.
            torch.clear_autocast_cache()
        return self.point_at(z)

    def _doubts(self, before: Point, point: Point, tol: float, atol: float) -> Tensor | None:
        """If the tolerance is relative to a start with a huge residual, it is met far from any
        solution. So the slope over a short last step must also put the solution close by."""
        if self.start_size is None or not tol:
            return None
        z, r = point.z.detach(), point.r.detach()
        step, size = norm(z - before.z.detach()), norm(z).clamp(min=1)
        near = point.norm * step < tol**0.5 * size * norm(r - before.r.detach())
        # If the solver has stopped moving there is no slope to check, so `unconfirmed` measures one
        # later.
        resting = ((z if self._tried is None else self._tried) == before.z).all(dim=1)
        return ~(self.is_small(point, tol, atol) | resting | (near & (step <= 0.1 * size)))

    def is_small(self, point: Point, tol: float, atol: float) -> Tensor:
        """Where a residual is small in itself, and not merely beside that of the start."""
        assert self.start_size is not None
        return point.norm <= atol + 100 * tol * norm(point.z).clamp(min=1).minimum(self.start_size)

    def unconfirmed(self, point: Point, tol: float) -> Tensor:
        """Where the slope at `point`, by one more evaluation, puts the solution far away."""
        with torch.no_grad():
            probe = unit(point.r) * (0.01 * norm(point.z).clamp(min=1))[:, None]
            change = norm(self.point_at(point.z + probe).r - point.r)
            return 0.01 * point.norm > tol**0.5 * change

    def _expect_last(self, likely: bool) -> None:
        self.expects_last = likely

    def start(self) -> Point:
        """The first point. A batch that BatchNorm ties together becomes one problem."""
        if self.cell.couples_samples:
            self.merge()
        # The start may be the solution already. A first call that takes a shortcut gives the right
        # value but the wrong Jacobian.
        self._expect_last(not self.cell.first or self.prepare is Tensor.detach)
        z = self.layout.flatten(self.z0)
        point = self.evaluate(z if torch.is_grad_enabled() else z.detach())
        self._expect_last(False)
        return self.start() if self.cell.couples_samples and self.merge() else point

    def for_cell(self, cell: Cell) -> CellProblem:
        """The same problem for another `Cell` of the same function, with nothing kept."""
        return type(self)(cell, self.z0, self.layout.batched)

    def merge(self) -> bool:
        """Treat the whole batch as one problem from now on. Return whether that is a change."""
        changed = self.layout.batched
        if changed:
            self.layout = Layout(self.z0, batched=False)
        return changed

    def call(self, z: Tensor) -> Any:
        """The function's own result. It gets a copy of `z` if it may write there."""
        self.kept = None
        return self.cell(self.layout.unflatten(z, copy=self.cell.writes_state))

    def tracked(self, z: Tensor) -> Tensor:
        """`z` as a tensor to differentiate by, still tied to its history while gradients are on."""
        if torch.compiler.is_compiling():
            raise ValueError(
                "a solver that differentiates in its steps can't be exported or compiled whole; "
                "use Broyden, Anderson or Picard (with deq-train export: -s Broyden)"
            )
        if torch.is_grad_enabled() and z.requires_grad:
            return z.view_as(z)
        leaf = z.detach().requires_grad_()
        vars(leaf)["_made_by"] = self._mark
        return leaf

    def needs_gradient(self, output: Tensor) -> bool:
        """Whether `output` depends on any leaf besides those from `tracked`."""
        if is_traced() or _compat.in_dual_level():
            return True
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
            pending.extend([parent for parent, _ in node.next_functions])
        return False

    def per_sample(self, values: Tensor) -> Tensor:
        """Give figures whose last axis has one entry for each row the shape that users see."""
        if self.layout.batched:
            return values
        return values.expand(*values.shape[:-1], *self.samples) if self.samples else values[..., 0]

    def linearize(self, z: Tensor) -> tuple[Point, Operator]:
        if not _compat.in_transform():
            return self.linearize_by_autograd(z)

        # Detaching `z` would hide it from the `torch.func` transform.
        def residual(z: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            point = self.point_at(z)
            return point.r, (point.norm, point.scale)

        r, product, (size, scale) = torch.func.vjp(residual, z, has_aux=True)  # type: ignore[misc]
        return Point(z, r, size, scale), lambda sigma: -product(sigma)[0]

    def linearize_by_autograd(self, z: Tensor) -> tuple[Point, Operator]:
        unrolled = torch.is_grad_enabled()
        z_in = self.tracked(z)
        with torch.enable_grad(), nullcontext() if unrolled else own_graph():
            point = self.point_at(z_in)
        r = point.r
        plain = Point(z, r if unrolled else r.detach(), point.norm, point.scale, point.objective)
        return plain, lambda sigma: -pull_back(r, z_in, sigma, unrolled)

    def outer_gradient(self, z: Tensor) -> Tensor:
        assert self.outer_loss is not None
        loss = self.cell.sibling(self.outer_loss, "outer_loss")

        def value_at(z: Tensor) -> Tensor:
            with torch.enable_grad(), loss.hold(isolated=True):
                value = loss(self.layout.unflatten(z, copy=True))
            if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
                raise ValueError(
                    "outer_loss must return a scalar tensor that depends on its argument"
                )
            return value

        if _compat.in_torch_func():
            return torch.func.grad(lambda z: value_at(z).sum())(z)
        with own_graph():
            value = value_at(z := z.detach().requires_grad_())
        return pull_back(value, z, torch.ones_like(value))
