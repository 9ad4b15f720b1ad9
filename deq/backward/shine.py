"""SHINE: share the forward solver's inverse estimate."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from deq._cell.evaluator import Evaluator
from deq._core.checks import check_number
from deq._core.rows import select
from deq.backward._recompute import can_recompute, recomputed_residual
from deq.backward.base import Backward, check_refine
from deq.backward.system import AdjointSystem
from deq.solvers.base import Solver


@dataclass(frozen=True)
class SHINE(Backward):
    """Reuse the forward solver's estimate `H ≈ A⁻¹`, so that `u = Hᵀv` (Ramzi et al., 2022).

    Args:
        fallback: Use `u = v` for a sample where `‖Hᵀv‖ > fallback · ‖v‖`. The authors use 1.8.
            A sample whose estimate is not finite always falls back.
        refine: Improve `u` by this many Broyden steps on `Aᵀu = v`, one product each, or by a
            solver. Either starts from `Hᵀ`.
        recompute: Keep none of the cell's activations, and evaluate it again in the backward pass,
            once `H` is freed. That lowers the peak memory. It doesn't go with `refine`, and the
            cell must be the same function by then, which is checked.
        project: Take in place of `H` an estimate that agrees with all the forward steps. It costs
            no product, but keeps two states a step, and works after any solver. On a linear cell,
            `u` is then exact once the steps more than span the space, and never worse than its
            first guess. That is `v`, except with OPA, a preconditioner or `minimize`. This is not
            the paper's method.

    Examples:
        >>> import deq, torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> z = deq.fixed_point(lambda z: z / 2 + x, torch.zeros(1), backward=deq.SHINE()).value
        >>> torch.autograd.grad(z, x)
        (tensor([2.]),)
    """

    fallback: float | None = None
    refine: int | Solver = 0
    recompute: bool = False
    project: bool = field(default=False, kw_only=True)  # A subclass's fields keep their places.

    def __post_init__(self) -> None:
        super().__post_init__()
        check_refine(self.refine)
        if self.fallback is not None:
            check_number("fallback", self.fallback)
        if self.recompute and self.needs_products:
            raise ValueError(
                "recompute would evaluate the cell again for each step of refine; drop one"
            )

    def check(self, solver: Solver, kind: str) -> None:
        if not self.project:  # The projection needs only the steps, which any solver takes.
            super().check(solver, kind)

    def graph(self, problem: Evaluator, z: Tensor) -> tuple[Tensor, Tensor]:
        if not (self.recompute and can_recompute(problem.cell, problem.kind)):
            return super().graph(problem, z)
        return z, recomputed_residual(problem, z)

    @property
    def needs_estimate(self) -> bool:
        return True

    @property
    def needs_products(self) -> bool:
        return self.refine != 0

    def adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        estimate = system.estimate
        assert estimate is not None
        u = estimate.apply_transposed(v)
        length = system.space.norm(u)
        trusted = length < torch.inf
        if self.fallback is not None:
            trusted = trusted & (length <= self.fallback * system.space.norm(v))
        system.report.fell_back = system.problem.per_sample(~trusted)
        u = select(trusted, u, v)
        if self.refine == 0:
            return u
        preconditioner = (
            lambda r: select(trusted, estimate.apply_transposed(r), r),
            lambda r: select(trusted, estimate.apply(r), r),
        )
        start = u if system.guess is None else system.guess
        return system.solve(self.refine, v, start, preconditioner)
