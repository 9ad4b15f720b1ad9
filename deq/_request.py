"""The path from a call to its `Solution`, which the layer and the three functions share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq._cell.equations import Equation
from deq._cell.evaluator import Evaluator, Halt
from deq._cell.opening import open_cell
from deq._core.advice import Reporter, describe
from deq._core.checks import check_int
from deq._core.grouping import layout_of
from deq.backward import _autograd, _compiled, _transforms, _unrolling
from deq.backward._adjoint import Result
from deq.backward.base import Backward
from deq.backward.shine import SHINE
from deq.solution import BackwardReport, ForLosses, Solution
from deq.solvers._forward import Compiler, ForwardSolve
from deq.solvers.base import Solver
from deq.solvers.preconditioner import ChannelPreconditioner


@dataclass(eq=False)
class Request:
    """What a caller asks for. The fields are the arguments of `fixed_point` and `DEQ.solve`."""

    kind: type[Equation]
    f: Callable[..., Any]
    z0: Any
    args: Sequence[Any]
    solver: Solver
    backward: Backward
    _: KW_ONLY
    batched: bool | None
    outer_loss: Callable[[Any], Tensor] | None
    strict: bool
    iterates: Sequence[int]
    adjoint0: Any = None
    keywords: dict[str, Any] | None = None
    first: dict[str, Any] | None = None
    jittered: bool = False
    drop_converged: bool = False
    predicted: bool = False
    """Whether `z0` comes from a learned start."""
    sample_index: Any = None
    mask: Any = None
    halt: Halt | None = None
    preconditioner: ChannelPreconditioner | None = None
    origin: Callable[[], str] | None = None
    """What gives a warning the layer's name."""


def solve(request: Request) -> Solution:
    """Solve, as part of the caller's graph if `fullgraph=True` or an export asks for one."""
    if _compat.may_break_graph():
        # The loop stays in Python, where it can stop early and warn, and its step is compiled.
        return _compat.with_callers_compiler(_solve, request)
    return _solve(None, request)


def _solve(compile: Compiler | None, request: Request) -> Solution:
    _check(request)
    kind, f, args, solver = request.kind, request.f, request.args, request.solver
    opened = open_cell(f, request.z0, args, kind.function, request.keywords, request.first)
    with opened as (cell, z0):
        cell.reporter = Reporter(request.origin or partial(describe, kind.kind, f))
        index, batched = request.sample_index, request.batched
        batched = index is None and kind.is_batched(cell, z0) if batched is None else batched
        given = layout_of(z0, batched, index, request.mask)
        # Graphs can't be dropped from a batch, since their edges would have to be numbered anew.
        drops = request.drop_converged and index is None
        method, execution = request.backward, cell.execution
        # A preconditioner is left out where the steps themselves are the result or are mapped, and
        # where one graph could not solve again without it.
        is_plain = method.unrolls or execution.transformed or request.halt is not None
        is_plain = is_plain or (execution.compiled and solver.stops_early)
        forward = ForwardSolve(
            cell,
            kind(given),
            z0,
            solver,
            request.outer_loss,
            request.iterates,
            request.strict,
            request.jittered,
            independent=drops and (solver.stops_early or request.halt is not None),
            compile=compile,
            halt=request.halt,
            projects=execution.differentiable and isinstance(method, SHINE) and method.project,
            preconditioner=None if is_plain else request.preconditioner,
        )
        report = BackwardReport()
        if not execution.differentiable:
            result = _without_gradient(forward)
        elif method.unrolls:
            result = _unrolling.solve(forward)
        elif execution.compiled:
            result = _compiled.solve(method, forward, request.adjoint0)
        elif execution.transformed:
            result = _transforms.solve(method, forward)
        else:
            result = _autograd.solve(method, forward, request.adjoint0, report)
        evaluator, z, verdict, by_step, evaluation = result
        iterates = [by_step.get(k, z).detach() for k in request.iterates]
        if execution.differentiable:
            iterates = [_with_one_step_gradient(evaluator, point) for point in iterates]
    layout, per_sample = evaluator.layout, evaluator.layout.per_sample
    if evaluation is not None and layout is not given:
        # The samples were solved as one, and the losses are means over them all the same.
        evaluation = tuple([given.flatten(layout.unflatten(each)) for each in evaluation])  # type: ignore[assignment]
    return Solution(
        value=layout.unflatten(z, copy=True),  # so that the caller may write into it
        converged=per_sample(verdict.converged),
        residual=per_sample(verdict.residual),
        steps=per_sample(verdict.steps),
        evaluations=cell.calls,
        trace=per_sample(verdict.trace),
        iterates=tuple([layout.unflatten(point, copy=True) for point in iterates]),
        report=report,
        status=per_sample(verdict.status),
        _for_losses=ForLosses(
            kind.kind, evaluation, request.z0 if request.predicted else None, given
        ),
    )


def _without_gradient(forward: ForwardSolve) -> Result:
    attempt = forward.solve(Tensor.detach if forward.cell.traits.has_statistics else None)
    if forward.cell.traits.has_statistics:
        attempt.evaluator.evaluate(attempt.z, record=True)
    return Result.of(forward, attempt, attempt.z)


def _with_one_step_gradient(evaluator: Evaluator, z: Tensor) -> Tensor:
    r = evaluator.evaluate(z).r
    return z + (r - r.detach()) if evaluator.needs_gradient(r) else z


def check_pairing(solver: Solver, backward: Backward, kind: str = "fixed_point") -> None:
    """Raise unless `solver` and `backward` work together on this kind of problem."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as deq.Broyden(), got {solver!r}")
    if not isinstance(backward, Backward):
        raise TypeError(f"backward must be an instance such as deq.Implicit(), got {backward!r}")
    if kind not in solver.solves:
        example = "LBFGS()" if kind == "minimize" else "Broyden()"
        raise ValueError(f"{type(solver).__name__} is no solver for {kind}; use solver={example}")
    backward.check(solver, kind)


def _check(request: Request) -> None:
    solver = request.solver
    check_pairing(solver, request.backward, request.kind.kind)
    if not isinstance(request.args, (tuple, list)):
        found = type(request.args).__name__
        raise TypeError(f"args must be a tuple, as in args=(x,), got {found}")
    training = torch.is_grad_enabled() and not _compat.is_exporting()
    if solver.needs_outer_loss and training and request.outer_loss is None:
        raise ValueError(
            f"{type(solver).__name__} with opa_every needs outer_loss=, a function from the "
            "state to the loss; pass it, or drop opa_every"
        )
    if request.halt is not None and not callable(request.halt):
        raise TypeError(f"halt must be a function halt(z, step), got {type(request.halt).__name__}")
    for step in request.iterates:
        check_int("each of iterates", step, 1)
    if torch.jit.is_tracing():
        raise NotImplementedError("tracing would fix one input's steps; use torch.export")
