"""The forward solve, which a backward method runs in the way that it needs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq._cell.call import EagerCell
from deq._cell.problem import CellProblem
from deq._cell.subset import can_drop_rows, evaluate_rows, running_rows
from deq._core.advice import advice, warn
from deq._core.host import any_of, can_read, largest, when_true
from deq._core.problem import Point
from deq._core.state import tensors
from deq.solution import BackwardReport
from deq.solvers._coupling import changed_rows, coupled_rows, mixed_rows
from deq.solvers._loop import Progress, Run, advance, iterate
from deq.solvers._outcome import Outcome, judge, report_failures, require_convergence
from deq.solvers._pace import within_precision
from deq.solvers.base import Solver

Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]

_NOT_DROPPABLE = advice(
    "with drop_converged=True, a sample's result changed with the rest of the batch, so the solve "
    "was made again in full. Either the samples depend on each other (pass batched=False), or an "
    "input that they share has the batch's size on axis 0 (make it an attribute of the cell)",
    "samples-cannot-be-dropped",
)
_NO_STEP = advice(
    "a sample began at its solution and took no step, so Unrolled gives it a gradient of zero; "
    "use Implicit(), or Picard(tol=0)",
    "a-sample-took-no-step",
)


@dataclasses.dataclass(eq=False)
class ForwardSolve:
    """A problem and its solver, with the caller's wishes for the backward pass."""

    problem: CellProblem
    solver: Solver
    report: BackwardReport
    iterates: Sequence[int] = ()
    strict: bool = False
    adjoint0: Any = None
    jittered: bool = False
    """Whether the budget was drawn at random, and so may differ between ranks."""
    compile: Compiler | None = None
    drop_converged: bool = False
    coupled: Tensor | None = None
    """The rows that were found to depend on others, if solving again was not possible."""
    finished: Run = None  # type: ignore[assignment]
    outcome: Outcome | None = None
    evaluation: tuple[Tensor, Tensor] | None = None
    """`z` and `r` of the last evaluation that the gradient passes through."""

    def unroll(self) -> Tensor:
        """Solve with gradients through every step."""
        z, _ = self._solve(unrolled=True)
        best = self.finished.last.best
        self.evaluation = None if best.r is None else (best.z, best.r)
        if self.problem.cell.has_statistics:
            with torch.no_grad():
                self.problem.evaluate(z, record=True)
        if not self.problem.needs_gradient(z):
            return z.detach()
        run = self.finished
        if self.solver.stops_early and self.solver.max_steps and not self._start_has_gradient():
            idle = run.usable & ~run.stepped[0] if run.stepped else run.usable
            when_true(idle, partial(warn, _NO_STEP), wait=False)
        return z

    def _start_has_gradient(self) -> bool:
        return any(leaf.requires_grad for leaf in tensors(self.problem.z0))

    def run(self, prepare: Callable[[Tensor], Tensor] | None) -> Tensor:
        """Solve without gradients, and return `prepare(z)` for the solution `z`.

        `problem.evaluate(z, record=True)` at the result is then free if the solver's last
        evaluation was there. With `None`, no evaluation is kept for that.
        """
        problem = self.problem
        problem.prepare = prepare
        try:
            with torch.no_grad():
                z, reusable = self._solve(unrolled=False)
        finally:
            # `prepare` may be a method of the problem, and would then form a reference cycle.
            problem.prepare = None
        if reusable and problem.kept is not None:
            return problem.kept.z
        problem.kept = None
        return z if prepare is None else prepare(z)

    def build_graph(
        self, graph: Callable[[CellProblem, Tensor], tuple[Tensor, Tensor]], z: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Call a backward method's `graph` at the solution, and note its last evaluation."""
        noted: list[Point] = []
        self.problem.noted = noted
        try:
            result = graph(self.problem, z)
        finally:
            self.problem.noted = None
        self.evaluation = (noted[-1].z, noted[-1].r) if noted else None
        return result

    def run_without_gradient(self) -> Tensor:
        """Solve, and move any running statistics."""
        problem = self.problem
        z = self.run(Tensor.detach if problem.cell.has_statistics else None)
        if problem.cell.has_statistics:
            with torch.no_grad():
                problem.evaluate(z, record=True)
        return z

    def conclude(self) -> Outcome:
        """Judge the solve, once the solution has been evaluated, and warn or raise if it failed."""
        if self.outcome is None:
            outcome = judge(self.finished, self.solver, self.problem, self.coupled)
            if self.strict:
                require_convergence(outcome, self.solver)
            report_failures(outcome, self.problem, wait=self.solver.stops_early)
            self.outcome = outcome
        return self.outcome

    def take_state(self) -> Any:
        """The solver's last state. This object lets go of it, as it may be large."""
        last = self.finished.last
        self.finished.last = last._replace(state=None)
        return last.state

    def _solve(self, unrolled: bool) -> tuple[Tensor, bool]:
        """The solution, and whether the problem's kept evaluation is there."""
        problem = self.problem
        while True:
            # The loop pops the start from this list, so that its memory can be freed.
            points = [problem.start()]
            if self.jittered and problem._groups:
                budget = points[0].norm.new_full((), self.solver.max_steps)
                steps = int(largest(budget, problem._groups))
                self.solver = dataclasses.replace(self.solver, max_steps=steps)
            # An unrolled solve that takes no step still has a gradient: zero.
            zero = 0 * points[0].r if unrolled else None
            step = advance if unrolled else self._step()
            if self.drop_converged and step is advance and can_drop_rows(problem):
                step = _advance_running_rows
            solver = within_precision(self.solver, problem)
            self.finished = run = iterate(solver, problem, points.pop(), self.iterates, step)
            z = run.z if zero is None else run.z + zero
            self._confirm(run)
            self.coupled = coupled_rows(run, self.solver) if problem.layout.batched else None
            coupled, reusable = self._look_back(z, unrolled)
            if coupled and step is _advance_running_rows:
                warn(_NOT_DROPPABLE)
                self.drop_converged = False
            elif not coupled or not problem.merge():
                run.tighten(self.solver.tolerance(z.dtype))
                return z, reusable

    def _confirm(self, run: Run) -> None:
        """Check the samples that met a tolerance relative to the start by ceasing to move."""
        problem, tol = self.problem, run.tol
        if problem.start_size is None or not (tol and run.stepped) or torch.compiler.is_compiling():
            return
        residual, steps = run.last.best.residual, torch.stack(run.stepped).sum(0)
        before = torch.stack(run.residuals).gather(0, (steps - 1).clamp(min=0)[None])[0]
        rested = run.converged & (steps > 0) & (before == residual)
        rested = rested & ~problem.is_small(run.last.point, tol, self.solver.atol)
        if any_of([rested], rested.device, problem._groups)[0]:
            run.unconfirmed = rested & problem.unconfirmed(run.last.point, tol)

    def _look_back(self, z: Tensor, unrolled: bool) -> tuple[bool, bool]:
        """Whether rows depend on each other, and whether the kept evaluation is at `z`."""
        problem, solver = self.problem, self.solver
        kept, groups = problem.kept, problem._groups
        waits = solver.stops_early and not torch.compiler.is_compiling()
        if not waits and (groups or not can_read(z)):
            # Without reading the device, the last iterate is known to be the result only if
            # keep_best is off.
            plain = solver._compiles and not getattr(solver, "line_search", False)
            certain = plain and not solver.keep_best and not solver.stops_early
            return False, certain and solver.max_steps > 0
        moved = None if kept is None or problem.kept_at is z else kept.z != z
        # With drop_converged, the caller has promised that the samples are independent.
        mixed = None if self.drop_converged else mixed_rows(self.finished, problem, unrolled)
        coupled, elsewhere, doubtful = any_of([self.coupled, moved, mixed], z.device, groups)
        if coupled or not doubtful:
            return coupled, not elsewhere
        # The result holds rows from different steps. If they are tied, that changes the residuals.
        problem._expect_last(True)
        with torch.no_grad():
            again = problem.evaluate(z.detach())
        problem._expect_last(False)
        return any_of([changed_rows(self.finished, problem, again)], z.device, groups)[0], True

    def _step(self) -> Callable[[Solver, Any, Progress], Progress]:
        """The loop's step, compiled together with the cell if the caller is being compiled."""
        problem, cell = self.problem, self.problem.cell
        if self.compile is None or not self.solver._compiles or not isinstance(cell, EagerCell):
            return advance
        # The compiled step gets a problem that has nothing to count or keep, since any Python
        # value that changed would have it compiled again.
        bare = problem.for_cell(cell.bare())
        problem._static = bare._static = True
        compiled = self.compile(advance)

        def step(solver: Solver, problem: CellProblem, progress: Progress) -> Progress:
            if problem.expects_last and problem.prepare is not None:
                return advance(solver, problem, progress)
            problem.kept = None
            cell.begin_call()
            return compiled(solver, bare, progress)

        return step


def _advance_running_rows(solver: Solver, problem: Any, progress: Progress) -> Progress:
    """A step whose evaluations leave out samples that have stopped."""
    rows = running_rows(problem, progress.active)
    if rows is not None:
        problem.shortcut = partial(evaluate_rows, problem, rows, progress.point)
    try:
        return advance(solver, problem, progress)
    finally:
        problem.shortcut = None
