"""From a forward solve to its solution with a gradient, by the route that the execution allows."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq._core.advice import advice
from deq._core.host import when_true
from deq._core.trees import tensors
from deq.backward import _autograd, _compiled, _transforms
from deq.backward._adjoint import Result
from deq.backward.base import Backward
from deq.solution import BackwardReport
from deq.solvers._forward import ForwardSolve

_NO_STEP = advice(
    "a sample began at its solution and took no step, so Unrolled gives it a gradient of zero; "
    "use Implicit(), or Picard(tol=0)",
    "a-sample-took-no-step",
)


def solve(method: Backward, forward: ForwardSolve, adjoint0: Any, report: BackwardReport) -> Result:
    """Run the forward solve, and give its solution the gradient of `method`."""
    execution = forward.cell.execution
    if not execution.differentiable:
        return _without_gradient(forward)
    if method.unrolls:
        return _unrolled(forward)
    if execution.compiled:
        return _compiled.solve(method, forward, adjoint0)
    if execution.transformed:
        return _transforms.solve(method, forward)
    return _autograd.solve(method, forward, adjoint0, report)


def _without_gradient(forward: ForwardSolve) -> Result:
    attempt = forward.solve(Tensor.detach if forward.cell.has_statistics else None)
    if forward.cell.has_statistics:
        attempt.evaluator.evaluate(attempt.z, record=True)
    return Result.of(forward, attempt, attempt.z)


def _unrolled(forward: ForwardSolve) -> Result:
    attempt, solver = forward.solve(unrolled=True), forward.solver
    z, run, evaluator = attempt.z, attempt.evidence.run, attempt.evaluator
    if forward.cell.has_statistics:
        with torch.no_grad():
            evaluator.evaluate(z, record=True)
    start_has_gradient = any(leaf.requires_grad for leaf in tensors(forward.z0))
    if not evaluator.needs_gradient(z):
        z = z.detach()
    elif solver.stops_early and solver.max_steps and not start_has_gradient:
        idle = run.usable & ~run.stepped[0] if run.stepped else run.usable
        when_true(idle, partial(forward.cell.reporter.fail, _NO_STEP), wait=False)
    best = run.last.best
    return Result.of(forward, attempt, z, None if best.r is None else (best.z, best.r))
