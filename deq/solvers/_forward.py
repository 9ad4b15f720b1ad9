"""The forward solve: an attempt, its verdict, and another attempt if that calls for one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq._cell.call import Cell, EagerCell
from deq._cell.equations import Equation
from deq._cell.errors import RowsAreTied, StateWritten
from deq._cell.evaluator import Evaluator, Halt
from deq._cell.subset import can_take_subset
from deq._compat import in_backward_pass
from deq._core.advice import advice
from deq._core.host import act_on_answers, any_of, can_read, largest
from deq._core.problem import Point
from deq._core.trees import tensors
from deq.solution import Status
from deq.solvers import _failures, _probes
from deq.solvers._loop import Progress, Run, Step, advance, iterate
from deq.solvers._pace import ONE_EVALUATION, within_precision
from deq.solvers._projection import ProjectedEstimate, has_better_guess
from deq.solvers._verdict import Evidence, Verdict, judge, may_be_tied
from deq.solvers.anderson import Anderson
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.preconditioner import ChannelPreconditioner, Preconditioned, Preconditioning

Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]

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


def _missed(attempt: Attempt) -> Tensor | None:
    """The rows that a solve without the preconditioner might bring to the tolerance, if any."""
    verdict, evidence = attempt.verdict, attempt.evidence
    if not evidence.solver.stops_early:
        return None
    rows = verdict.failed & evidence.run.usable & (verdict.status != int(Status.ROUNDING))
    return rows if any_of([rows], rows.device, attempt.evaluator.groups)[0] else None


class ForwardSolve(NamedTuple):
    """An equation with its cell, its start and its solver.

    Attributes:
        jittered: Whether the budget was drawn at random, and so may differ between ranks.
        independent: Whether the caller has promised that the samples are, by `drop_converged`.
        compile: What compiles a step, if the caller is being compiled.
        projects: Whether the gradient wants a `ProjectedEstimate` in place of the solver's own.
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
    halt: Halt | None = None
    projects: bool = False
    preconditioner: ChannelPreconditioner | None = None

    def solve(
        self,
        prepare: Callable[[Tensor], Tensor] | None = None,
        wants_estimate: bool = False,
        unrolled: bool = False,
        attempt: Callable[[Evaluator, list[Point], bool], Any] | None = None,
    ) -> Any:
        """Return the result of `attempt`, by default this class's own, unless that is another
        `Equation` to try.

        The first two arguments are the `Evaluator`'s. Call it with gradients off, unless the steps
        are `unrolled`. This is the one place that retries.
        """
        cell, equation = self.cell, self.equation
        # A `static` solve loops in Python, over one compiled step.
        static = self.compile is not None and type(self.solver) in ONE_EVALUATION
        static = static and cell.execution.eager and not (unrolled or attempt)
        drops = self.independent and not (cell.execution.differentiable or static)
        may_be_last = self.solver.stops_early or not self.solver.max_steps
        tol = self.solver.tolerance(equation.layout.dtype)
        if self.projects:
            wants_estimate = has_better_guess(self.solver, equation.kind)
        missed: Tensor | None = None
        while True:
            if cell.traits.couples_samples and equation.layout.batched:  # as BatchNorm does
                equation = equation.merged(self.z0)
            evaluator = Evaluator(
                cell,
                equation,
                prepare,
                self.outer_loss,
                halt=self.halt,
                drops_rows=drops and equation.layout.batched,
                wants_estimate=wants_estimate,
                static=static,
            )
            try:
                # The loop pops the start from this list, so that its memory can be freed.
                start = [evaluator.start(self.z0, tol, may_be_last)]
                if cell.traits.couples_samples and equation.layout.batched:
                    continue
                preconditioning = self._preconditioning(evaluator, missed)
                own_attempt = partial(self.attempt, preconditioning=preconditioning)
                result = (attempt or own_attempt)(evaluator, start, unrolled)
            except StateWritten as error:
                if error.cell is not cell:  # It is that of a solve within the cell.
                    raise
                continue
            except RowsAreTied:
                result = None
            if isinstance(result, Equation):
                equation = result
            elif result is not None:
                if preconditioning is None:
                    return result
                if missed is not None or (missed := _missed(result)) is None:
                    preconditioning.update()
                    return result
                del result  # It holds the cell's activations.
            elif evaluator.drops_rows and can_take_subset(cell):
                cell.reporter.note(_NOT_DROPPABLE)
                drops = False
            else:
                equation = equation.merged(self.z0)

    def _preconditioning(
        self, evaluator: Evaluator, missed: Tensor | None
    ) -> Preconditioning | None:
        """It leaves out the rows that have `missed` the tolerance with it."""
        if (module := self.preconditioner) is None:
            return None
        if missed is not None and len(missed) != evaluator.layout.batch:  # They are now one row.
            missed = missed.any(dim=0, keepdim=True)
        is_repeated = not evaluator.compiled and in_backward_pass()  # by activation checkpointing
        found = Preconditioning(module, evaluator.layout, missed, is_repeated)
        evaluator.preconditioner = found.apply, found.apply_transposed
        return found

    def attempt(
        self,
        evaluator: Evaluator,
        start: list[Point],
        unrolled: bool,
        may_merge: bool = True,
        preconditioning: Preconditioning | None = None,
    ) -> Attempt | Equation | None:
        """Run the loop and judge it. An equation is one to try instead, and `None` means that the
        rows are tied."""
        solver, groups = self.solver, evaluator.groups
        if self.jittered and groups:
            steps = largest(start[0].norm.new_full((), solver.max_steps), groups)
            solver = dataclasses.replace(solver, max_steps=int(steps))
        # With a tolerance the host waits now and then, so it may wait a few more times.
        waits = (solver.stops_early or evaluator.halts) and not evaluator.compiled
        # A function that changes is caught by repeating its first call, unless that was a shortcut.
        checks_change = waits or not self.cell.execution.differentiable
        checks_change = checks_change and not (groups or self.cell.first)
        stored = self.cell.stored_numbers() if checks_change else 0
        # An unrolled solve that takes no step must still have a graph, with a gradient of zero.
        zero = 0 * start[0].r if unrolled else None
        run, estimate = self._run(solver, evaluator, start, preconditioning)
        distance = solver.distance_left(run.last.state)
        run.last = run.last._replace(state=None)  # It may be large.
        if solver.keep_best and evaluator.kind == "fixed_point":
            _probes.prefer_smaller_residual(run, evaluator.space)
        z = run.z if zero is None else run.z + zero

        # The host may look at the result if it waits anyway, or if looking is free.
        may_read = waits or (not groups and can_read(z))
        evidence = Evidence(run, solver, evaluator.equation, evaluator.precision, distance=distance)
        if may_read:
            evidence, z, is_kept = self._examine(evidence, evaluator, z, unrolled)
        else:  # Only a solver that returns its last evaluation is known to have kept the right one.
            simple = type(solver) in ONE_EVALUATION and not getattr(solver, "line_search", False)
            is_kept = simple and not (solver.keep_best or solver.stops_early or evaluator.halts)
            is_kept = is_kept and len(run.stepped) > 0 and evaluator.kept is not None
        if checks_change and run.stepped and (self.strict or self.cell.stored_numbers() > stored):
            with torch.no_grad():
                start_again = evaluator.point_at(evaluator.first_iterate(self.z0))
            evidence, is_kept = evidence._replace(start_again=start_again), False
        if evidence.tests_ties or (evaluator.prepare is not None and not is_kept):
            evaluator.expect(last=True)
            with torch.no_grad():
                evidence = evidence._replace(again=evaluator.evaluate(z.detach()))
            evaluator.expect(last=False)
            is_kept = evaluator.prepare is not None

        verdict = judge(evidence)
        is_quiet = not verdict.failures
        if may_read and (groups or verdict.retry or not is_quiet):
            failed = torch.stack(list(verdict.failures.values())) if verdict.failures else None
            misjudged, other = verdict.retry or (None, None)
            is_tied, retries, has_failed = any_of(
                [verdict.tied, misjudged, failed], z.device, groups
            )
            if is_tied and may_merge:
                return None
            if retries:
                return other
            is_quiet = not has_failed
        z = evaluator.kept.point.z if is_kept and evaluator.kept is not None else z
        return Attempt(evaluator, z, estimate, evidence, verdict, is_kept, is_quiet)

    def _run(
        self,
        solver: Solver,
        evaluator: Evaluator,
        start: list[Point],
        preconditioning: Preconditioning | None,
    ) -> tuple[Run, Any]:
        """The loop, and the inverse estimate if the gradient wants one."""
        step = self._compiled_step(evaluator) if evaluator.static else advance
        if preconditioning is not None:
            step = preconditioning.learning(step)
        if self.projects:
            has_guess = evaluator.wants_estimate or preconditioning is not None
            projected = ProjectedEstimate(solver, start[0], evaluator.space, has_guess)
            step = projected.recording(step)
        run = iterate(
            within_precision(solver, evaluator), evaluator, start.pop(), self.iterates, step
        )
        estimate = run.last.state if evaluator.wants_estimate else None
        # The other solvers take the preconditioner into their estimate themselves.
        is_outside = estimate is not None and isinstance(solver, (Broyden, Anderson))
        if preconditioning is not None and is_outside:
            estimate = Preconditioned(run.last.state, preconditioning)
        if not self.projects:
            return run, estimate
        projected.finish(
            run, evaluator.precision, preconditioning if estimate is None else estimate
        )
        return run, projected

    def _examine(
        self, evidence: Evidence, evaluator: Evaluator, z: Tensor, unrolled: bool
    ) -> tuple[Evidence, Tensor, bool]:
        """Probe the rows that are in doubt. Also return the result, and whether the evaluation
        that is kept was made there. Deciding all this takes one wait."""
        run, solver, equation, precision = evidence[:4]
        kept, suspects = evaluator.kept, _probes.suspects(run, solver, evaluator, self.z0)
        moved = None if kept is None or kept.plain.z is z else kept.plain.z != z
        tied = None if self.independent else may_be_tied(run, equation, precision, unrolled)
        unseen = run.stepped[len(run.stepped) - run.unseen :]
        has_moved, tests_ties, is_suspect, *ran = any_of(
            [moved, tied, suspects, *unseen], z.device, evaluator.groups
        )
        run.forget(ran.count(False))
        if tests_ties:
            evidence = evidence._replace(tests_ties=True)
        if not is_suspect:
            return evidence, z, kept is not None and not has_moved
        rows = torch.zeros_like(run.usable) if suspects is None else suspects
        findings = _probes.probe(run, solver, evaluator, rows)
        if findings.at_zero is not None:
            z = z - z.detach() * findings.at_zero[:, None]  # An unrolled gradient stays.
        return evidence._replace(findings=findings), z, False

    def conclude(self, attempt: Attempt) -> Verdict:
        """The verdict, once the solution has been evaluated. It warns or raises for a failure."""
        verdict, is_quiet, final = attempt.verdict, attempt.is_quiet, attempt.evaluator.final
        if final is not None and not attempt.is_confirmed:
            verdict = judge(attempt.evidence._replace(again=final, tests_ties=False))
            is_quiet = not verdict.failures
        solver, cell, failures = attempt.evidence.solver, self.cell, verdict.failures
        if cell.execution.compiled:
            _failures.assert_in_graph(failures, verdict.failed if self.strict else None)
            return verdict
        if self.strict:
            figures = verdict.failed, verdict.status, verdict.residual
            failed, status, residual = map(attempt.evaluator.per_sample, figures)
            _failures.require_convergence(failures, failed, status, residual, solver, cell.reporter)
        if not is_quiet:
            inputs = tensors((self.z0, cell.args, cell.keywords))
            _failures.warn_of(failures, inputs, cell.reporter, wait=solver.stops_early)
        elif cell.execution.eager:
            act_on_answers()
        return verdict

    def _compiled_step(self, evaluator: Evaluator) -> Step:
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
