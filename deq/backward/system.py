"""The adjoint system `Aᵀu = v`, as a backward method sees it."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from deq._cell.evaluator import Evaluator
from deq._cell.jacobian import GraphProducts
from deq._core.host import largest
from deq._core.rows import Operator, pull_back, select
from deq._core.space import WHOLE_ROWS, Space
from deq.solution import BackwardReport, ConvergenceError, Status
from deq.solvers._linear import LinearProblem
from deq.solvers._loop import Run, iterate
from deq.solvers.anderson import Anderson
from deq.solvers.base import Estimate, Solver
from deq.solvers.broyden import Broyden
from deq.solvers.cg import CG
from deq.solvers.gmres import GMRES


@dataclasses.dataclass(eq=False)
class AdjointSystem:
    """What the forward pass leaves for a backward method. Vectors are `(batch, n)`.

    Attributes:
        z: The solution.
        solver: The solver that found it.
        estimate: That solver's `H ≈ A⁻¹`, if the method `needs_estimate`.
        guess: The caller's `adjoint0`, scaled like `v`, or `None`.
        report: Where to note what happened.
    """

    problem: Evaluator
    z: Tensor
    r: Tensor
    solver: Solver
    estimate: Estimate | None
    guess: Tensor | None
    report: BackwardReport
    strict: bool
    _dual: GraphProducts | None = None
    _is_merged = False

    def apply_transposed(self, u: Tensor) -> Tensor:
        """`Aᵀu`, from the stored graph, if the method `needs_products`."""
        self.report.products += 1
        return -pull_back(self.r, self.z, u)

    def apply(self, u: Tensor) -> Tensor:
        """`A u`, by differentiating `apply_transposed`."""
        if self.symmetric:
            return self.apply_transposed(u)
        self.report.products += 1
        self._dual = self._dual or GraphProducts(self.r, self.z)
        return self._dual.apply(u)

    @property
    def space(self) -> Space:
        """As `Problem.space`."""
        return WHOLE_ROWS if self._is_merged else self.problem.space

    @property
    def symmetric(self) -> bool:
        """Whether `A` is a Hessian."""
        return self.problem.kind == "minimize"

    def solve(
        self,
        solver: Solver | int,
        v: Tensor,
        start: Tensor | None = None,
        preconditioner: tuple[Operator, Operator] | None = None,
    ) -> Tensor:
        """Solve `Aᵀu = v` from `start`, with an estimate of `A⁻ᵀ` and its transpose if given.

        A number `k` means `k` Broyden steps for `k` products: the last step goes unchecked.
        """
        linear = LinearProblem(
            self.apply_transposed,
            self.apply,
            v,
            preconditioner,
            self.symmetric,
            self.problem,
            self.space,
        )
        if spans_ranks(self) and isinstance(solver, (GMRES, CG)):
            # A Krylov method needs inner products over the whole vector, and a rank has a part.
            solver = Anderson(max_steps=solver.max_steps, tol=solver.tol, atol=solver.atol)
        if isinstance(solver, Solver):
            run = iterate(solver, linear, linear.start(start))
            self._note(run, solver)
            require_convergence(self, solver)
            return run.z
        steps = Broyden(max_steps=solver - 1, tol=0)
        run = iterate(steps, linear, linear.start(start))
        self._note(run, steps)
        last = run.last
        improving = last.residual <= last.best.residual
        return select(improving, steps.propose(linear, last.point, last.state, last.active), run.z)

    def transposed(self) -> AdjointSystem:
        """The system `A u = v`, which second derivatives need."""
        other = self._with_products(self.apply_transposed, self.apply)
        other.report = BackwardReport()
        if (estimate := self.estimate) is not None:
            other.estimate = _Products(estimate.apply_transposed, estimate.apply)
        return other

    def _with_products(self, apply: Operator, apply_transposed: Operator) -> AdjointSystem:
        other = copy.copy(self)
        vars(other).update(apply=apply, apply_transposed=apply_transposed, guess=None)
        return other

    def _note(self, run: Run, solver: Solver) -> None:
        converged = run.converged
        if Status.ROUNDING in run.stopped and solver.tol is None:
            converged = converged | run.stopped[Status.ROUNDING]
        figures = [run.last.best.residual, converged]
        if len(converged) == self.problem.layout.batch:
            # A stack of gradients has more rows than the batch, and is not reported.
            figures = [self.problem.per_sample(figure) for figure in figures]
        self.report.residual, self.report.converged = figures


def spans_ranks(system: AdjointSystem) -> bool:
    """Whether the rows of all ranks form one system, as SyncBatchNorm makes them. That is
    assumed of any collectives but FSDP's, which only gather weights."""
    cell = system.problem.cell.traits
    return bool(cell.groups) and (system._is_merged or cell.couples_samples or not cell.sharded)


def merged(system: AdjointSystem, rows: int) -> AdjointSystem:
    """The same system with all its `rows`, on all ranks, as one problem."""
    other = mapped(system, lambda product: lambda v: product(v.reshape(rows, -1)).reshape(1, -1))
    other._is_merged = True
    return other


def mapped(system: AdjointSystem, lift: Callable[[Operator], Operator]) -> AdjointSystem:
    """The system whose products, and estimate, are `lift` of this one's."""
    other = system._with_products(lift(system.apply), lift(system.apply_transposed))
    if (estimate := system.estimate) is not None:
        other.estimate = _Products(lift(estimate.apply), lift(estimate.apply_transposed))
    return other


def require_convergence(system: AdjointSystem, solver: Solver) -> None:
    if not (system.strict and solver.stops_early):
        return
    residual, converged = system.report.residual, system.report.converged
    assert residual is not None and converged is not None
    # A non-finite gradient is passed on, for loss scaling to deal with.
    if worst := largest(residual.where(~converged & residual.isfinite(), 0)):
        message = (
            f"the backward solve stopped at a residual of {worst:.2g}; raise the max_steps or tol "
            "of the backward method's solver, or check that the solution is unique"
        )
        raise ConvergenceError(system.problem.cell.reporter.named(message))


class _Products(NamedTuple):
    apply: Any
    apply_transposed: Any
