"""The adjoint system `Aᵀu = v`, as a backward method sees it."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from deq._core.problems import CellProblem
from deq._core.rows import Operator, pull_back
from deq.solution import BackwardReport, ConvergenceError
from deq.solvers._linear import LinearProblem
from deq.solvers._loop import Run, iterate
from deq.solvers.base import Estimate, Solver
from deq.solvers.broyden import Broyden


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

    problem: CellProblem
    z: Tensor
    r: Tensor
    solver: Solver
    estimate: Estimate | None
    guess: Tensor | None
    report: BackwardReport
    strict: bool
    _dual: tuple[Tensor, Tensor] | None = None

    def apply_transposed(self, u: Tensor) -> Tensor:
        """`Aᵀu`, from the stored graph, if the method `needs_products`."""
        self.report.products += 1
        return -pull_back(self.r, self.z, u)

    def apply(self, u: Tensor) -> Tensor:
        """`A u`, by differentiating `apply_transposed`."""
        if self.symmetric:
            return self.apply_transposed(u)
        self.report.products += 1
        if self._dual is None:
            with torch.enable_grad():
                dummy = torch.zeros_like(self.z, requires_grad=True)
                self._dual = pull_back(self.r, self.z, dummy, create_graph=True), dummy
        return -pull_back(*self._dual, u)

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
        linear = LinearProblem(self.apply_transposed, self.apply, v, preconditioner, self.symmetric)
        if isinstance(solver, Solver):
            run = iterate(solver, linear, linear.start(start))
            self._note(run, solver.stops_early)
        else:
            steps = Broyden(max_steps=solver - 1, tol=0)
            run = iterate(steps, linear, linear.start(start), extrapolate=True)
            self._note(run, False)
        return run.z

    def transposed(self) -> AdjointSystem:
        """The system `A u = v`, which second derivatives need."""
        other = dataclasses.replace(self, guess=None, report=BackwardReport())
        other.apply, other.apply_transposed = self.apply_transposed, self.apply  # type: ignore[method-assign]
        if self.estimate is not None:
            other.estimate = _Transposed(self.estimate)
        return other

    def _note(self, run: Run, has_tolerance: bool) -> None:
        self.report.residual = self.problem.per_sample(run.residual)
        self.report.converged = self.problem.per_sample(run.converged)
        # A non-finite gradient is passed on, for loss scaling to deal with.
        if self.strict and has_tolerance and (~run.converged & run.residual.isfinite()).any():
            raise ConvergenceError(
                f"the backward solve stopped at a residual of {run.residual.max():.2g}; "
                "raise the max_steps or tol of the backward method's solver"
            )


class _Transposed:
    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    def apply(self, v: Tensor) -> Tensor:
        return self._estimate.apply_transposed(v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self._estimate.apply(v)
