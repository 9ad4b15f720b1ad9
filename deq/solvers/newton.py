"""Newton's method in a trust region."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from deq._cell.errors import RowsAreTied
from deq._cell.evaluator import Evaluator
from deq._cell.jacobian import Products, tied_rows
from deq._core.checks import check_int
from deq._core.host import any_of, can_peek, surely, surely_not
from deq._core.problem import Point, Problem
from deq._core.products import is_differentiated, product, solve_unchecked, solve_with
from deq._core.rows import Operator, select
from deq._core.space import SplitSpace
from deq.solvers._dogleg import LinearModel, Step, dogleg
from deq.solvers._linear import LinearProblem
from deq.solvers._loop import iterate
from deq.solvers.base import Solver
from deq.solvers.gmres import GMRES

_MEMORY = 3
"""A step must improve on the worst of this many iterates, so that it can cut a curved valley."""
_PATIENCE = 25
"""A sample is given up after this many steps without a clearly smaller residual."""
_FEW_PRODUCTS = 10
"""The inner steps of a solve that may not wait to see when they suffice."""


@dataclass(eq=False)
class NewtonState:
    """Each tensor has an entry for each row."""

    radius: Tensor
    recent: list[Tensor]
    """The residual's length at the latest iterates."""
    lowest: Tensor
    idle: Tensor
    """Steps since the residual last fell clearly below `lowest`."""
    stuck: Tensor
    arrived: Tensor
    """The rows that can't get any closer, because of rounding."""
    distance: Tensor
    model: LinearModel | None = None
    """The latest one, if no row has moved since it was made."""
    products: Products | None = None
    """Those at the latest trial, if every row has moved there."""
    steps: int = 0


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """Newton's method, `z ← z + A⁻¹r`, made safe from a far start by a trust region.

    A step is no longer than a radius, which grows while the linear model predicts the residual well
    and shrinks when it doesn't. A step that is cut short turns towards steepest descent: Powell's
    dogleg. Each trial counts as a step. Scaling the equation changes nothing.

    Args:
        dense_up_to: Form the Jacobian, by one product for each unknown, if a sample has no more
            unknowns than this. Otherwise, and with `sample_index`, use products alone.
        linear: What solves for the step then. With `tol=0` it takes at most ten steps.

    Examples:
        >>> import deq, torch
        >>> deq.root_find(lambda z: 1e6 * (z.exp() - 2), torch.ones(1), solver=deq.Newton()).value
        tensor([0.6931])
    """

    max_steps: int = 200
    dense_up_to: int = 64
    linear: Solver = GMRES(max_steps=200, tol=1e-3)  # noqa: RUF009 (it is frozen)

    solves = frozenset({"fixed_point", "root_find"})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("dense_up_to", self.dense_up_to, 0)
        if not (isinstance(self.linear, Solver) and "linear" in self.linear.solves):
            raise TypeError(f"linear must be a solver such as GMRES(), got {self.linear!r}")

    def init(self, problem: Problem, point: Point) -> NewtonState:
        size, norm = problem.space.norm(point.z.detach()), point.norm
        if problem.kind == "fixed_point":  # Its residual is a length in the state's own units.
            radius = 10 * size.maximum(norm)
        else:  # A long first step may land where the function is flat, and never come back.
            radius = (0.3 * size.clamp(min=1)).masked_fill(size == 0, torch.inf)
        nobody = torch.zeros_like(norm, dtype=torch.bool)
        idle, unknown = torch.zeros_like(norm), torch.full_like(norm, torch.inf)
        return NewtonState(radius, [norm] * _MEMORY, norm, idle, nobody, nobody, unknown)

    def gave_up(self, state: NewtonState) -> Tensor | None:
        return state.stuck | state.arrived if self.stops_early else None

    def distance_left(self, state: NewtonState) -> Tensor | None:
        return state.distance

    def step(
        self, problem: Problem, point: Point, state: NewtonState, active: Tensor
    ) -> tuple[Point, NewtonState]:
        assert isinstance(problem, Evaluator)
        model = state.model or self._model_at(problem, point, state, active)
        if not state.steps:  # A far shorter step than this would have no effect above rounding.
            whole = problem.space.norm(model.newton.detach()).nan_to_num(0, 0) * point.norm
            state.radius = state.radius.maximum(1e-4 * whole)
        step = dogleg(model, point.norm, state.radius, problem.space)
        move = select(active, step.move, 0.0)
        if self._is_dense(problem, point):
            step = self._allow_for_rounding(step, model, point, problem)
            state.model = model  # Any other holds a graph, and is not kept.
        del model
        trial, products = problem.products_at(point.z + move)
        with torch.no_grad():
            accepted = self._review(problem, state, step._replace(move=move), point, trial, active)
        state.steps += 1
        # A row at rest is evaluated anew, so that the verdict sees it if other rows disturb it.
        taken = accepted | ~active
        state.products = products if not problem.groups and surely(taken) else None
        state.model = state.model if not problem.groups and surely_not(accepted) else None
        return trial.where(taken, point), state

    def _review(
        self,
        problem: Problem,
        state: NewtonState,
        step: Step,
        point: Point,
        trial: Point,
        active: Tensor,
    ) -> Tensor:
        """Update the radius and the signs of an end, and return the rows that take the step."""
        # Residuals are relative to the present one here, since their squares might overflow.
        now, length, promised = point.norm, problem.space.norm(step.move), 1 - step.left.square()
        left, worst = trial.norm / now, functools.reduce(torch.maximum, state.recent) / now
        accepted = active & (left.square() < worst.square() - 1e-4 * promised) & (length > 0)
        agreement = (1 - left.square()) / promised
        longer = torch.where((agreement - 1).abs() < 0.01, 8 * length, 2 * length)
        longer = torch.where(agreement > 0.75, state.radius.maximum(longer), state.radius)
        shorter = torch.where(
            accepted, 0.8 * length, torch.where(left < 10, length / 2, length / 4)
        )
        state.radius = torch.where(agreement > 0.1, longer, shorter)

        new, older = trial.norm.where(accepted, now), zip(state.recent[1:], state.recent)
        state.recent = [*(a.where(accepted, b) for a, b in older), new]
        has_improved = new < 0.99 * state.lowest
        state.lowest = new.where(has_improved, state.lowest)
        state.idle = (state.idle + 1).masked_fill(has_improved, 0)

        size = problem.space.norm(point.z)
        distance = torch.where(accepted & step.is_whole, step.distance * left, step.distance)
        if not self._is_dense(problem, point):
            # An inexact step may have served only the steepest equations, and be far too short.
            is_falling = (left < 0.1) & (new > self.tolerance(now.dtype) ** 0.5 * size)
            distance = distance.masked_fill(is_falling, torch.inf)
        distance = distance.nan_to_num(torch.inf).masked_fill(new == 0, 0)
        state.distance = distance.where(active, state.distance)
        rounding = torch.finfo(now.dtype).eps * size
        if problem.kind != "fixed_point":  # There, the loop itself finds the rounding floor.
            state.arrived = active & (distance <= 1024 * rounding) & ~(left < 0.9)
        shortest = torch.finfo(now.dtype).eps * problem.space.finest(point.z, size)
        is_lost = ~(state.radius > shortest) | (state.idle >= _PATIENCE)
        state.stuck = active & is_lost & ~state.arrived
        return accepted

    @torch.no_grad()
    def _allow_for_rounding(
        self, step: Step, model: LinearModel, point: Point, problem: Problem
    ) -> Step:
        """If `A` is singular to rounding, a short step says nothing of the distance. A root may
        be singular by nature, and is accepted all the same if its residual is tiny."""
        space = problem.space
        tol, size, matrix = self.tolerance(point.z.dtype), space.norm(point.z), model.matrix
        seems_near = (step.distance <= 1000 * tol * size) & (point.norm > max(10 * tol, 1e-6))
        seems_near = seems_near | (problem.kind == "fixed_point")
        if matrix is None or surely_not(seems_near):
            return step
        noise = product(matrix.abs(), point.z.abs()[:, :, None]) * torch.finfo(size.dtype).eps
        signs = 1 - 2 * (torch.arange(noise.shape[1], device=noise.device) % 2)
        blur = space.norm(solve_unchecked(matrix, noise * signs[:, None])[:, :, 0])
        is_blurred = seems_near & (blur > 0.1 * size)
        return step._replace(distance=step.distance.masked_fill(is_blurred, torch.inf))

    def _is_dense(self, problem: Problem, point: Point) -> bool:
        return not isinstance(problem.space, SplitSpace) and point.z.shape[1] <= self.dense_up_to

    def _model_at(
        self, problem: Evaluator, point: Point, state: NewtonState, active: Tensor
    ) -> LinearModel:
        products, state.products = state.products or problem.products_at(point.z)[1], None
        if not state.steps:
            self._check_independence(problem, products, point.z)
        r = select(active, point.r / point.norm.masked_fill(point.norm == 0, 1)[:, None], 0.0)
        if not self._is_dense(problem, point):
            apply = _forward_product(problem, products, point)
            newton = self._solve_by_products(problem, apply, products.transposed, r)
            return LinearModel(apply, products.transposed, r, newton)
        matrix = _dense(products, r, padded=isinstance(problem.layout.sizes, Tensor))
        return LinearModel.dense(matrix, r, _dense_step(matrix, r))

    def _check_independence(self, problem: Evaluator, products: Products, z: Tensor) -> None:
        """A Jacobian for each row is meaningless if the rows are tied."""
        if problem.layout.batched and len(z) > 1 and not problem.groups:
            with torch.no_grad():
                may_wait = self.stops_early or can_peek(z)
                bits = 64 if len(z) <= 32 else 1
                tied = tied_rows(products.transposed, z, problem.space, bits) if may_wait else None
            if any_of([tied], z.device)[0]:
                raise RowsAreTied

    def _solve_by_products(
        self, problem: Evaluator, apply: Operator, transposed: Operator, r: Tensor
    ) -> Tensor:
        solver = self.linear
        if not self.stops_early:
            steps = min(solver.max_steps, _FEW_PRODUCTS)
            solver = dataclasses.replace(solver, max_steps=steps, tol=0, atol=0)
        linear = LinearProblem(apply, transposed, r, source=problem, space=problem.space)
        if isinstance(sizes := problem.layout.sizes, Tensor) and (tol := solver.tolerance(r.dtype)):
            # A sample that alone would have its Jacobian formed gets as exact a step.
            tighter = min(1000 * torch.finfo(r.dtype).eps / tol, 1)
            linear.scale = linear.scale.where(sizes > self.dense_up_to, linear.scale * tighter)
        return iterate(solver, linear, linear.start(None)).last.best.z


def _dense(products: Products, like: Tensor, padded: bool) -> Tensor:
    """`A` for each row. Padding is in no equation, so it gets a 1 on the diagonal."""
    basis = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    matrix = torch.stack([products.transposed(row.expand_as(like)) for row in basis], dim=1)
    if padded:
        is_used = matrix != 0
        matrix = matrix + basis * ~(is_used.any(1) | is_used.any(2))[:, None]
    return matrix


def _dense_step(matrix: Tensor, r: Tensor) -> Tensor:
    """`A⁻¹r`, which isn't finite where `A` is singular."""
    if not is_differentiated():
        return solve_unchecked(matrix, r[:, :, None])[:, :, 0]
    # The gradient of a singular solve is NaN, even where its result isn't used.
    is_regular = solve_unchecked(matrix.detach(), r.detach()[:, :, None]).isfinite().all(1)[:, 0]
    matrix = select(is_regular, matrix, torch.eye(r.shape[1], dtype=r.dtype, device=r.device))
    return select(
        is_regular, solve_with(solve_unchecked, matrix, r[:, :, None])[:, :, 0], torch.inf
    )


def _forward_product(problem: Evaluator, products: Products, point: Point) -> Operator:
    """`v ↦ A v`: by autograd, or by differences if an operator has no second derivative."""
    try:
        products.apply(point.r.detach())
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:
        space, precision = problem.space, problem.precision
        size = space.norm(point.z.detach()).clamp(min=1) * precision.rounding**0.5

        def difference(v: Tensor) -> Tensor:
            length = space.norm(v.detach())
            share = (size / length.masked_fill(length == 0, 1))[:, None]
            return (point.r - problem.point_at(point.z + share * v).r) / share

        return difference
    return products.apply
