"""The forward solve: an attempt, its verdict, and another attempt if that calls for one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq._cell.call import Cell, EagerCell
from deq._cell.equations import Equation, RelativeToStart
from deq._cell.errors import StateWritten
from deq._cell.evaluator import Evaluator
from deq._cell.subset import can_take_subset
from deq._core.advice import advice, warn
from deq._core.host import act_on_answers, any_of, can_read, largest
from deq._core.problem import Point
from deq._core.trees import tensors
from deq.solvers import _failures
from deq.solvers._loop import Progress, Run, advance, iterate
from deq.solvers._pace import within_precision
from deq.solvers._verdict import Evidence, Verdict, judge, mixed_rows
from deq.solvers.anderson import Anderson
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.picard import Picard

Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]

_ONE_EVALUATION = (Broyden, Anderson, Picard)
"""A step of these is one evaluation with a state of fixed shape, so it can be compiled. That of a
subclass may be anything."""
_NOT_DROPPABLE = advice(
    "with drop_converged=True, a sample's result changed with the rest of the batch, so the solve "
    "was made again in full. Either the samples depend on each other (pass batched=False), or an "
    "input that they share has the batch's size on axis 0 (make it an attribute of the cell)",
    "samples-cannot-be-dropped",
)


class Attempt(NamedTuple):
    """One run of the loop, and what was made of it."""

    evaluator: Evaluator
    z: Tensor
    """The solution, as the evaluator's `prepare` leaves it."""
    estimate: Any
    """The solver's last state, if the evaluator `wants_estimate`."""
    evidence: Evidence
    verdict: Verdict
    is_confirmed: bool
    """Whether the verdict has seen the evaluation at `z` that the gradient will pass through."""
    is_quiet: bool
    """Whether the verdict is known to hold no failure."""


@dataclasses.dataclass(frozen=True, eq=False)
class ForwardSolve:
    """An equation with its cell, its start and its solver.

    Attributes:
        jittered: Whether the budget was drawn at random, and so may differ between ranks.
        independent: Whether the caller has promised that the samples are, by `drop_converged`.
        compile: What compiles a step, if the caller is being compiled.
    """

    cell: Cell
    equation: Equation
    z0: Any
    solver: Solver
    outer_loss: Callable[[Any], Tensor] | None
    iterates: Sequence[int]
    strict: bool
    jittered: bool
    independent: bool
    compile: Compiler | None

    def solve(
        self,
        prepare: Callable[[Tensor], Tensor] | None = None,
        wants_estimate: bool = False,
        unrolled: bool = False,
        attempt: Callable[[Evaluator, list[Point], bool], Any] | None = None,
    ) -> Any:
        """Return the first result of `attempt`, by default this class's own, that is not `None`.

        The first two arguments are the `Evaluator`'s. Call it with gradients off, unless the steps
        are `unrolled`. This is the one place that retries.
        """
        cell, equation = self.cell, self.equation
        static = self.compile is not None and type(self.solver) in _ONE_EVALUATION
        static = static and cell.execution.eager and not (unrolled or attempt)
        drops = self.independent and not (cell.execution.differentiable or static)
        may_be_last = self.solver.stops_early or not self.solver.max_steps
        while True:
            if cell.couples_samples and equation.layout.batched:  # as BatchNorm does
                equation = equation.merged(self.z0)
            evaluator = Evaluator(
                cell,
                equation,
                prepare,
                self.outer_loss,
                drops_rows=drops and equation.layout.batched,
                wants_estimate=wants_estimate,
                static=static,
            )
            try:
                # The loop pops the start from this list, so that its memory can be freed.
                start = [evaluator.start(self.z0, may_be_last)]
                if cell.couples_samples and equation.layout.batched:
                    continue
                result = (attempt or self.attempt)(evaluator, start, unrolled)
            except StateWritten as error:
                if error.cell is not cell:  # It is that of a solve within the cell.
                    raise
                continue
            if result is not None:
                return result
            if evaluator.drops_rows and can_take_subset(cell):
                warn(_NOT_DROPPABLE)
                drops = False
            else:
                equation = equation.merged(self.z0)

    def attempt(
        self, evaluator: Evaluator, start: list[Point], unrolled: bool, may_retry: bool = True
    ) -> Attempt | None:
        """Run the loop and judge it. `None` means that the rows are tied."""
        solver, groups = self.solver, evaluator.groups
        if self.jittered and groups:
            steps = largest(start[0].norm.new_full((), solver.max_steps), groups)
            solver = dataclasses.replace(solver, max_steps=int(steps))
        # An unrolled solve that takes no step still has a gradient: zero.
        zero = 0 * start[0].r if unrolled else None
        step = self._compiled_step(evaluator) if evaluator.static else advance
        run = iterate(
            within_precision(solver, evaluator), evaluator, start.pop(), self.iterates, step
        )
        estimate = run.last.state if evaluator.wants_estimate else None
        run.last = run.last._replace(state=None)  # It may be large.
        z = run.z if zero is None else run.z + zero

        waits = solver.stops_early and not self.cell.execution.compiled
        can_ask = waits or (not groups and can_read(z))
        far = _far_from_solution(run, solver, evaluator) if waits else None
        if can_ask:
            is_kept, is_mixed = self._look_back(run, evaluator, z, unrolled)
        else:  # Only a solver that returns its last evaluation is known to have kept the right one.
            simple = type(solver) in _ONE_EVALUATION and not getattr(solver, "line_search", False)
            is_kept = simple and not (solver.keep_best or solver.stops_early) and bool(run.stepped)
            is_kept, is_mixed = is_kept and evaluator.kept is not None, False
        again = None
        if is_mixed or (evaluator.prepare is not None and not is_kept):
            evaluator.expect(last=True)
            with torch.no_grad():
                again, is_kept = evaluator.evaluate(z.detach()), evaluator.prepare is not None
            evaluator.expect(last=False)

        evidence = Evidence(
            run, solver, evaluator.equation, evaluator.precision, again, is_mixed, far
        )
        verdict = judge(evidence)
        is_quiet = not verdict.failures
        if can_ask and (groups or not is_quiet):
            failed = torch.stack(list(verdict.failures.values())) if verdict.failures else None
            is_tied, has_failed = any_of([verdict.tied, failed], z.device, groups)
            if is_tied and may_retry:
                return None
            is_quiet = not has_failed
        z = evaluator.kept.z if is_kept and evaluator.kept is not None else z
        return Attempt(evaluator, z, estimate, evidence, verdict, is_kept, is_quiet)

    def _look_back(
        self, run: Run, evaluator: Evaluator, z: Tensor, unrolled: bool
    ) -> tuple[bool, bool]:
        """In one wait: is the kept evaluation at `z`, and are there `mixed_rows`?"""
        kept, mixed = evaluator.kept, None
        moved = None if kept is None or evaluator.kept_at is z else kept.z != z
        if not self.independent:
            mixed = mixed_rows(run, evaluator.equation, evaluator.precision, unrolled)
        has_moved, is_mixed = any_of([moved, mixed], z.device, evaluator.groups)
        return kept is not None and not has_moved, is_mixed

    def conclude(self, attempt: Attempt) -> Verdict:
        """The verdict, once the solution has been evaluated. It warns or raises for a failure."""
        verdict, is_quiet, final = attempt.verdict, attempt.is_quiet, attempt.evaluator.final
        if final is not None and not attempt.is_confirmed:
            verdict = judge(attempt.evidence._replace(again=final, is_mixed=False))
            is_quiet = not verdict.failures
        status, converged, residual, _, _, failures = verdict
        solver, cell = attempt.evidence.solver, self.cell
        if cell.execution.compiled:
            _failures.assert_in_graph(failures, converged, self.strict)
            return verdict
        if self.strict:
            _failures.require_convergence(failures, ~converged, status, residual, solver)
        if not is_quiet:
            inputs = tensors((self.z0, cell.args, cell.keywords))
            _failures.warn_of(failures, inputs, wait=solver.stops_early)
        elif cell.execution.eager:
            act_on_answers()
        return verdict

    def _compiled_step(self, evaluator: Evaluator) -> Callable[[Solver, Any, Progress], Progress]:
        """The loop's step, compiled together with the cell."""
        cell = self.cell
        assert self.compile is not None and isinstance(cell, EagerCell)
        # It gets an evaluator that has nothing to count or keep, since any Python value that
        # changed would have it compiled again.
        bare, compiled = evaluator.for_cell(cell.bare()), self.compile(advance)

        def step(solver: Solver, _: Any, progress: Progress) -> Progress:
            if evaluator.will_keep:
                return advance(solver, evaluator, progress)
            evaluator.kept = None
            return cell.counted(compiled, solver, bare, progress)

        return step


def _far_from_solution(run: Run, solver: Solver, evaluator: Evaluator) -> Tensor | None:
    """Probe the rows that met a tolerance relative to the start by ceasing to move."""
    equation, point, tol = evaluator.equation, run.last.point, run.tol
    if not isinstance(equation, RelativeToStart) or not (tol and run.stepped):
        return None
    residual, steps = run.last.best.residual, torch.stack(run.stepped).sum(0)
    before = torch.stack(run.residuals).gather(0, (steps - 1).clamp(min=0)[None])[0]
    rested = run.converged & (steps > 0) & (before == residual)
    rested = rested & ~equation.is_small(point, tol, solver.atol)
    if not any_of([rested], rested.device, evaluator.groups)[0]:
        return None
    return rested & equation.probe_shows_none(evaluator.point_at, point, tol)
