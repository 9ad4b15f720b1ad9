"""Judging a finished solve: each sample's status, and a warning for a gross failure."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from deq._cell.problem import CellProblem
from deq._compat import assert_on_device, unwrap_all
from deq._core.advice import Advice, advice, warn
from deq._core.host import bounds, largest, surely, surely_not, when_true
from deq._core.rows import norm
from deq._core.state import tensors
from deq.solution import ConvergenceError, Status
from deq.solvers._loop import Run
from deq.solvers.base import Solver

_RUNAWAY = 30
"""A state this many times as large as the start's first step may have run off."""
_FAIR_BUDGET = 20
"""After this many steps, a residual that hasn't even halved is a failure."""

COUPLED = advice(
    "the rows along axis 0 of the state depend on each other, so they are not independent "
    "problems and the result is wrong; pass batched=False, or put the batch on axis 0",
    "samples-depend-on-each-other",
)
_NOT_FINITE = advice(
    "the function is NaN or infinite for finite inputs. Check its weights and what it closes "
    "over. If it is undefined at the start, as z / z.norm() is at zero, pass another z0",
    "the-function-is-nan",
)
_DIVERGED = advice(
    "the solve diverged: the state grew while the residual did not fall, so there may be no fixed "
    "point. End the cell with a normalisation or a bounded activation, or shrink its weights",
    "the-solve-diverged",
)
_NO_PROGRESS = advice(
    "the solve ended far from a solution. Try another start, Broyden(line_search=True) or more "
    "steps; a cell may need smaller weights. If the solution is zero, give the solver an atol",
    "far-from-a-solution",
)
_CHANGED = advice(
    "the function gave another result at the solution than it gave the solver. Either the rows "
    "along axis 0 depend on each other (pass batched=False), or it changes from call to call, as "
    "with state of its own, a private random generator or a branch on torch.is_grad_enabled()",
    "the-function-changed",
)


class Outcome(NamedTuple):
    """The fields of a `Solution`, with one entry for each row."""

    status: Tensor
    converged: Tensor
    residual: Tensor
    steps: Tensor
    trace: Tensor
    """`(rows, steps + 1)`."""
    failures: dict[Advice, Tensor]
    """For each warning, the rows that call for it."""
    iterates: dict[int, Tensor]

    def map(self, function: Callable[[Tensor], Tensor]) -> Outcome:
        """Apply `function` to each field, with the rows along its axis 0."""
        status, converged, residual, steps, trace = map(function, self[:5])
        iterates = {step: function(z) for step, z in self.iterates.items()}
        return Outcome(status, converged, residual, steps, trace, {}, iterates)


def judge(run: Run, solver: Solver, problem: CellProblem, coupled: Tensor | None) -> Outcome:
    """Say why each row stopped."""
    last, converged = run.last, run.converged
    trace, residual = torch.stack(run.residuals), last.best.residual
    if not solver.stops_early and run.stuck is None:
        steps = run.usable * len(run.stepped)
    else:
        steps = torch.stack(run.stepped).sum(0) if run.stepped else run.usable * 0
        if run.stepped and not surely(run.stepped[-1]):
            index = torch.arange(len(run.residuals), device=steps.device)
            trace = trace.gather(0, torch.minimum(index[:, None], steps))
    status = (~converged).long()  # CONVERGED or MAX_STEPS
    failures: dict[Advice, Tensor] = {}

    def mark(rows: Tensor | None, reason: Status, warning: Advice | None = None) -> None:
        nonlocal status, converged
        if rows is not None and not surely_not(rows):
            status, converged = status.masked_fill(rows, int(reason)), converged & ~rows
            if warning is not None:
                failures[warning] = rows

    mark(run.stuck, Status.STALLED)
    mark(run.unconfirmed, Status.STALLED, _NO_PROGRESS)
    mark(run.floored, Status.ROUNDING)
    if run.floored is not None and solver.tol is None:
        converged = converged | run.floored
    if len(run.stepped) >= _FAIR_BUDGET:
        far = (status > 0) & (residual > 0.5 * _start(run, problem))
        failures[_NO_PROGRESS] = far if run.unconfirmed is None else far | run.unconfirmed
    if problem.kind == "fixed_point":
        mark(_ran_off(run), Status.DIVERGED, _DIVERGED)
    mark(coupled, Status.STALLED, COUPLED)
    final = problem.final
    if final is not None and final.norm is not last.point.norm:
        # The solution was evaluated again, and a steady function gives the same residual.
        again = problem.reported(final)
        changed = (again > 4 * residual) & (final.norm > _slack(problem) * final.scale)
        mark(changed & run.usable, Status.STALLED, _CHANGED)
        residual = torch.where(changed, again, residual)
    finite = run.usable & (trace[-1] == trace[-1])
    mark(None if surely(finite) else ~finite & ~converged, Status.NONFINITE, _NOT_FINITE)
    return Outcome(status, converged, residual, steps, trace.T, failures, run.iterates)


def _start(run: Run, problem: CellProblem) -> Tensor | float:
    """The residual to judge progress by. It is that of a cold start, since a warm one may be too
    good to improve on."""
    if problem.kind == "fixed_point":
        return 1.0
    # A minimiser may rightly lower its objective while the gradient grows.
    return run.residuals[0].clamp(min=0.01) if problem.kind == "root_find" else torch.inf


def _slack(problem: CellProblem) -> float:
    return problem._noise or torch.finfo(problem.layout.dtype).eps ** 0.25


def _ran_off(run: Run) -> Tensor | None:
    """The rows whose relative residual is small only because the state has become huge."""
    size = norm(run.last.best.z.detach())
    if bounds(size)[1] <= _RUNAWAY * bounds(run.scales[0])[0]:
        return None
    near = size <= _RUNAWAY * run.scales[0].maximum(run.norms[0])
    if len(run.stepped) < _FAIR_BUDGET:
        # From a tiny input, a bounded cell also grows fast at first.
        small = size <= _RUNAWAY * run.last.best.z.shape[1] ** 0.5
        near = near | (small & ~run.converged)
    if surely(near):
        return None
    norms, scales = torch.stack(run.norms), torch.stack(run.scales)
    # Take the largest residual up to the result. Later ones might be mere rounding.
    peak = torch.where(scales <= 2 * size, norms, 0).amax(0)
    unresolved = (run.last.best.residual + torch.finfo(size.dtype).eps) * size
    return run.usable & ~near & ~(unresolved < 0.1 * peak)


def report_failures(outcome: Outcome, problem: CellProblem, wait: bool) -> None:
    """Warn of the most telling failure, if there is one."""
    failures = outcome.failures
    if torch.compiler.is_compiling() and COUPLED in failures:
        # A compiled graph can't warn, so it fails.
        assert_on_device(~failures[COUPLED].any(), COUPLED)
    if torch.compiler.is_compiling() or not failures:
        return
    given = tensors((problem.z0, problem.cell.args, problem.cell.keywords))
    inputs = [unwrap_all(x).detach() for x in given]
    when_true(torch.stack(list(failures.values())), _explainer(failures, inputs), wait)


def _explainer(failures: dict[Advice, Tensor], inputs: list[Tensor]) -> Callable[[], None]:
    def explain() -> None:
        # A NaN input gives a NaN result without a warning. −inf doesn't count, since attention
        # masks hold it by design.
        dense = [x for x in inputs if x.is_floating_point() and x.layout == torch.strided]
        for message, rows in reversed(failures.items()):
            spoiled = message is _NOT_FINITE and any(largest(~(x < torch.inf)) for x in dense)
            if not spoiled and largest(rows):
                warn(message)
                return

    return explain


def require_convergence(outcome: Outcome, solver: Solver) -> None:
    """Raise `ConvergenceError` unless every row has converged."""
    failed = ~outcome.converged
    if torch.compiler.is_compiling():
        assert_on_device(~failed.any(), "a solve with strict=True did not converge")
        return
    if not largest(failed):
        return
    advice = "raise max_steps or tol, try another solver, or pass batched=False if rows interact"
    if largest(outcome.status == int(Status.ROUNDING)):
        advice = "tol is below the rounding error of the cell; raise it, or use more precision"
    for message, rows in outcome.failures.items():
        advice = message if largest(rows) else advice
    worst, flags = largest(outcome.residual.where(failed, 0)), unwrap_all(failed)
    raise ConvergenceError(
        f"{sum(flags.flatten().tolist())} of {flags.numel()} problems did not converge with "
        f"{solver} (worst residual {worst:.2g}): {advice}"
    )
