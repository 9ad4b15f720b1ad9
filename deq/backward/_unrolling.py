"""A solve whose steps autograd differentiates, and the checks of that gradient."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq._cell.evaluator import Evaluator
from deq._core.advice import advice
from deq._core.host import when_true
from deq._core.problem import Point
from deq._core.trees import tensors
from deq.backward._adjoint import Result
from deq.solvers._forward import Attempt, ForwardSolve
from deq.solvers.anderson import Anderson
from deq.solvers.broyden import Broyden

_NO_STEP = advice(
    "a sample began at its solution and took no step, so Unrolled gives it a gradient of zero; "
    "use Implicit(), or Picard(tol=0)",
    "a-sample-took-no-step",
)
_UNSTABLE = advice(
    "a sample was solved, but by steps so sensitive that their derivative is far from the "
    "solution's; use Implicit(), or Unrolled() with Picard",
    "the-unrolled-gradient-is-unstable",
)
_SECANT_SOLVERS = (Broyden, Anderson)
"""They divide by differences of residuals, and take nothing else from the cell."""
_MOST_SENSITIVITY = 3


def solve(forward: ForwardSolve) -> Result:
    """Run the forward solve with gradients on."""
    cell, solver = forward.cell, forward.solver
    is_checked = isinstance(solver, _SECANT_SOLVERS) and solver.max_steps > 1
    is_checked = is_checked and cell.execution.eager and not cell.execution.transformed
    checked = partial(_checked_attempt, forward) if is_checked else None
    attempt = forward.solve(unrolled=True, attempt=checked)
    z, run, evaluator = attempt.z, attempt.evidence.run, attempt.evaluator
    if cell.traits.has_statistics:
        with torch.no_grad():
            evaluator.evaluate(z, record=True)
    start_has_gradient = any(leaf.requires_grad for leaf in tensors(forward.z0))
    if not evaluator.needs_gradient(z):
        z = z.detach()
    elif solver.stops_early and solver.max_steps and not start_has_gradient:
        idle = run.usable & ~run.stepped[0] if run.stepped else run.usable
        when_true(idle, partial(cell.reporter.fail, _NO_STEP), wait=False)
    best = run.last.best
    return Result.of(forward, attempt, z, None if best.r is None else (best.z, best.r))


def _checked_attempt(
    forward: ForwardSolve, evaluator: Evaluator, start: list[Point], unrolled: bool
) -> Any:
    """An attempt in which each entry of every residual is multiplied by a weight of one.

    Other weights would give the same solution, so their gradient should be zero. It isn't where
    the result still depends on the path that led there.
    """
    first = start.pop()
    if not first.r.requires_grad:
        return forward.attempt(evaluator, [first], unrolled)
    # Made from the residual, so that every backward pass reaches them, even `autograd.grad`'s.
    weights = first.r.masked_fill(first.r.new_ones((), dtype=torch.bool), 1)

    def weighted(point: Point) -> Point:
        return Point(point.z, point.r * weights, point.norm, point.scale, point.objective)

    evaluator.passes_through = weighted
    attempt = forward.attempt(evaluator, [weighted(first)], unrolled)
    evaluator.passes_through = None
    if isinstance(attempt, Attempt):
        sensitivity = _Sensitivity(attempt, first)
        attempt.z.register_hook(sensitivity.at_solution)
        # A loss may also use the result's residual. A view tells that from the solver's own use.
        run = attempt.evidence.run
        if (r := run.last.best.r) is not None:
            (r := r.view_as(r)).register_hook(sensitivity.at_residual)
            run.last = run.last._replace(best=run.last.best._replace(r=r))
        weights.register_hook(sensitivity.at_weights)
    return attempt


class _Sensitivity:
    """Compares the weights' gradient with what the whole path would give, if none of it had been
    made up for by later steps. Its methods are the hooks of those gradients. It holds no graph,
    since the graph holds it."""

    def __init__(self, attempt: Attempt, first: Point) -> None:
        evaluator = attempt.evaluator
        self._space, self._sizes = evaluator.space, evaluator.layout.sizes
        self._warn = partial(evaluator.cell.reporter.fail, _UNSTABLE)
        self._path: Tensor | None = attempt.z.detach() - first.z.detach()
        """From the start to the solution, for as long as there is a backward pass to check."""
        # With a short budget, the derivative of the steps is what was asked for.
        self._is_solved = attempt.evidence.run.best_lengths()[0] < 0.01 * first.norm
        self._first_norm = first.norm
        self._expected: list[Tensor] = []

    def at_solution(self, v: Tensor | None) -> None:
        path, norm = self._path, self._space.norm
        if path is not None and (v := _compat.plain_gradient(v)) is not None:
            typical = norm(v) * norm(path) / self._sizes**0.5
            self._expected.append(norm(v * path).maximum(typical))

    def at_residual(self, v: Tensor | None) -> None:
        if self._path is not None and (v := _compat.plain_gradient(v)) is not None:
            self._expected.append(self._space.norm(v) * self._first_norm)

    def at_weights(self, gradient: Tensor | None) -> None:
        expected, self._expected = self._expected, []
        # After `create_graph`, a pass may also reach the weights through the first derivative.
        if torch.is_grad_enabled() or not _compat.retains_graph():
            self._path = None
        if expected and gradient is not None:
            size = sum(expected[1:], expected[0])
            # A sample that the loss hardly depends on can't spoil the gradient.
            limit = _MOST_SENSITIVITY * size.maximum(size.nanmean())
            is_large = self._space.norm(gradient.detach()) > limit
            when_true(self._is_solved & is_large, self._warn, wait=False)
