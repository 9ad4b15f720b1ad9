"""The `Problem` that a forward solver sees."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq._cell.call import Cell
from deq._cell.equations import Equation
from deq._cell.jacobian import GraphProducts, Products
from deq._cell.modes import own_graph
from deq._cell.subset import Subset
from deq._core.precision import Precision
from deq._core.problem import LoopProblem, Point
from deq._core.rows import Operator, pull_back

Evaluation = tuple[Tensor, Tensor]
"""`z`, and the residual there with its graph."""
Halt = Callable[[Any, int], Any]


class Kept(NamedTuple):
    """An evaluation that was made in full, in case it is the last."""

    point: Point
    """With its autograd graph."""
    plain: Point
    """The same without that graph, as the solver got it."""


class Evaluator(LoopProblem):
    """Evaluates an equation with a cell.

    The evaluation at the solution is special: it builds the graph for the backward pass, and moves
    running statistics. So that it isn't made twice, the loop says when an evaluation is likely to
    be the last. That one is made in full and kept, until it is either used or outdated.

    Args:
        prepare: What the backward method needs done to the `z` of such an evaluation. With `None`,
            no evaluation is kept.
        drops_rows: Whether to leave out the rows that have stopped, where the cell allows it.
    """

    precision: Precision

    def __init__(
        self,
        cell: Cell,
        equation: Equation,
        prepare: Callable[[Tensor], Tensor] | None = None,
        outer_loss: Callable[[Any], Tensor] | None = None,
        *,
        halt: Halt | None = None,
        drops_rows: bool = False,
        wants_estimate: bool = True,
        static: bool = False,
    ) -> None:
        self.cell, self.equation, self.layout = cell, equation, equation.layout
        self.kind, self.space = equation.kind, equation.layout.space  # type: ignore[misc]
        self._halt, self.halts = halt, halt is not None
        self.prepare, self._outer_loss = prepare, outer_loss
        self.has_outer_loss, self.drops_rows = outer_loss is not None, drops_rows
        self.wants_estimate, self.static = wants_estimate, static
        self.builds_graph, self.compiled = cell.execution.grad, cell.execution.compiled
        self._uses_torch_func = cell.execution.transformed
        self.final: Point | None = None
        """The evaluation at the solution, once it is made, without its graph."""
        self.kept: Kept | None = None
        self._likely_last = False
        self._subset: Subset | None = None
        self.passes_through: Callable[[Point], Point] | None = None
        """If set, `evaluate` returns what this makes of each point."""
        self._tried: Tensor | None = None
        """For a root or a minimum, the latest `z` evaluated. It shows whether the solver moves."""

    def start(self, z0: Any, tol: float = 0.0, may_be_last: bool = False) -> Point:
        """The first point. If the solve may end there, the evaluation is kept too."""
        cell, z = self.cell, self.layout.flatten(z0)
        z, calls = z if torch.is_grad_enabled() else z.detach(), cell.calls
        # A first call that takes a shortcut gives the right value, but the wrong Jacobian. That
        # only matters to a backward method that differentiates by `z`, rather than detaching it.
        keeps = self.prepare is Tensor.detach or (self.prepare is not None and not cell.first)

        def begin(z: Tensor) -> Point:
            self.equation, point = self.equation.begin(cell, z, tol)
            return point

        point = self._keep(z, begin) if keeps and may_be_last else begin(z)
        if cell.traits.has_statistics and cell.calls > calls + 1:
            self.kept = None  # A probe has since overwritten its statistics.
        self.settle(cell.precision(self.layout.precision))
        return point

    def settle(self, precision: Precision) -> None:
        """Take in what the cell's first call has shown."""
        self.precision, self.groups = precision, self.cell.traits.groups
        if self.kind == "fixed_point":  # Only there is the scale that of the cell's result.
            self.noise, self.rounding = precision.noise, precision.rounding

    def first_iterate(self, z0: Any) -> Tensor:
        """The start as a matrix. It is made anew, since to keep it would take memory."""
        return self.layout.flatten(z0).detach()

    def for_cell(self, cell: Cell) -> Evaluator:
        """An evaluator of the same equation that keeps nothing, for a compiler to trace."""
        other = Evaluator(cell, self.equation, static=self.static)
        other.settle(self.precision)
        other.preconditioner = self.preconditioner
        return other

    def point_at(self, z: Tensor) -> Point:
        """Just call the function at `z`."""
        self.kept = None  # Its activations must go before the next ones are made.
        return self.equation.point_at(self.cell, z)

    def evaluate(self, z: Tensor, record: bool = False) -> Point:
        """With `record`, `z` is the solution, and running statistics move."""
        if self.kind != "fixed_point":
            self._tried = z.detach()
        if record:
            point = self._at_solution(z)
        elif self._likely_last:
            point = self._keep(z, self.point_at)
        elif self._subset is not None:
            point = self._subset.evaluate(self.cell, self.equation, z)
        else:
            point = self.point_at(z)
        return point if self.passes_through is None else self.passes_through(point)

    def expect(self, last: bool) -> None:
        self._likely_last = last and self.prepare is not None

    def leave_out(self, point: Point | None = None, active: Tensor | None = None) -> None:
        if self.drops_rows:
            self._subset = Subset.of(self.cell, point, active)

    @property
    def will_keep(self) -> bool:
        """Whether the next evaluation is one to keep."""
        return self._likely_last

    def _keep(self, z: Tensor, evaluate: Callable[[Tensor], Point]) -> Point:
        assert self.prepare is not None
        self._begin_full_evaluation()
        with torch.set_grad_enabled(self.builds_graph):
            point = evaluate(self.prepare(z))
        self.kept = Kept(
            point, Point(z, point.r.detach(), point.norm, point.scale, point.objective)
        )
        return self.kept.plain

    def _begin_full_evaluation(self) -> None:
        self.cell.reset_statistics()
        if self.cell.execution.autocast is not None and not self.cell.execution.compiled:
            torch.clear_autocast_cache()  # It would reuse weights that it cast with gradients off.

    def _at_solution(self, z: Tensor) -> Point:
        if self.kept is not None and self.kept.point.z is z:
            (point, self.final), self.kept = self.kept, None
        else:
            self._begin_full_evaluation()
            point = self.point_at(z)
            self.final = Point(z.detach(), point.r.detach(), point.norm, point.scale)
        self.cell.commit_statistics()
        return point

    def build_graph(
        self, graph: Callable[[Evaluator, Tensor], tuple[Tensor, Tensor]], z: Tensor
    ) -> tuple[Tensor, Tensor, Evaluation | None]:
        """The results of a backward method's `graph`, and the last evaluation that it made."""
        noted: list[Point] = []

        def note(point: Point) -> Point:
            noted[:] = [point]
            return point

        self.passes_through = note
        try:
            value, r = graph(self, z)
        finally:
            self.passes_through = None
        return value, r, (noted[-1].z, noted[-1].r) if noted else None

    def needs_gradient(self, output: Tensor) -> bool:
        """Whether `output` depends on anything that the user may want a gradient for."""
        execution = self.cell.execution
        return (
            execution.compiled or execution.transformed or self.cell.tracker.needs_gradient(output)
        )

    def doubts(self, before: Point | None, point: Point, solver: Any, state: Any) -> Tensor | None:
        equation, tol = self.equation, solver.tolerance(point.z.dtype)
        doubts = equation.doubts(before, point, tol, solver.atol)
        if before is None or not tol:
            return doubts
        if doubts is not None and self._tried is not None:
            # A solver that has stopped moving shows no slope, so one is measured after the loop.
            doubts = doubts & ~self.space.all(self._tried == before.z)
        if (distance := solver.distance_left(state)) is not None:
            is_far = (distance > equation.allowed_distance(point, tol)) & (point.norm > solver.atol)
            doubts = is_far if doubts is None else doubts | is_far
        return doubts

    def halted(self, z: Tensor, step: int) -> Tensor:
        assert self._halt is not None
        layout, execution = self.layout, self.cell.execution
        with torch.no_grad():
            state = layout.unflatten(z.detach(), copy=True)
            answer = Cell(self._halt, (step,), execution).apply(state, {})
        if isinstance(answer, bool):
            return z.new_full(z.shape[:1], answer, dtype=torch.bool)
        is_boolean = isinstance(answer, Tensor) and answer.dtype == torch.bool
        if not is_boolean or answer.shape not in ((), layout.samples, (*layout.samples, 1)):
            found = (
                f"{answer.dtype} {tuple(answer.shape)}" if isinstance(answer, Tensor) else answer
            )
            raise ValueError(
                f"halt must return one boolean for each sample, of shape {layout.samples}; "
                f"got {found}"
            )
        answer = answer.to(z.device).reshape(-1)
        if not layout.batched:  # Tied samples can only stop together.
            return answer.all(dim=0, keepdim=True)
        return layout.per_row(answer.expand(layout.samples))

    def few_unknowns(self, count: int) -> Tensor | None:
        sizes = self.layout.sizes
        return sizes if isinstance(sizes, Tensor) and self.layout.entry_size < count else None

    def reference(self, point: Point) -> Tensor:
        return self.equation.reference(point)

    def reported(self, point: Point) -> Tensor:
        return self.equation.reported(point)

    def per_sample(self, values: Tensor) -> Tensor:
        return self.layout.per_sample(values)

    def linearize(self, z: Tensor) -> tuple[Point, Operator]:
        point, products = self.products_at(z)
        return point, products.transposed

    def products_at(self, z: Tensor) -> tuple[Point, Products]:
        """Evaluate at `z`, and also return the products with `A` there."""
        if self.kind != "fixed_point":
            self._tried = z.detach()
        if not self._uses_torch_func:
            unrolled, tracked = torch.is_grad_enabled(), self.cell.tracker.track(z)
            with torch.enable_grad(), nullcontext() if unrolled else own_graph():
                point = self.point_at(tracked)
            r = point.r if unrolled else point.r.detach()
            plain = Point(z, r, point.norm, point.scale, point.objective)
            return plain, GraphProducts(point.r, tracked, unrolled)

        # Detaching `z` would hide it from the `torch.func` transform.
        def residual(z: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            point = self.point_at(z)
            return point.r, (point.norm, point.scale)

        r, product, (size, scale) = torch.func.vjp(residual, z, has_aux=True)  # type: ignore[misc]
        return Point(z, r, size, scale), Products(lambda sigma: -product(sigma)[0])

    def outer_gradient(self, z: Tensor) -> Tensor:
        assert self._outer_loss is not None
        loss = self.cell.sibling(self._outer_loss, "outer_loss")

        def value_at(z: Tensor) -> Tensor:
            with torch.enable_grad(), loss.hold(isolated=True):
                value = loss(self.layout.unflatten(z, copy=True))
            if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
                raise ValueError(
                    "outer_loss must return a scalar tensor that depends on its argument"
                )
            return value

        if self.cell.execution.transformed:
            return torch.func.grad(lambda z: value_at(z).sum())(z)
        with own_graph():
            value = value_at(z := z.detach().requires_grad_())
        return pull_back(value, z, torch.ones_like(value))
