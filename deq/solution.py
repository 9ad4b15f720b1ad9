"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from torch import Tensor


class ConvergenceError(RuntimeError):
    """A solve with `strict=True` left some sample above its tolerance."""


class Status(IntEnum):
    """Why a sample's solve stopped. `Solution.status` holds these numbers.

    Attributes:
        CONVERGED: It met the tolerance.
        MAX_STEPS: It used up its steps, as is usual in training and with `tol=0`.
        DIVERGED: The state grew far larger while the residual didn't fall, so there may be no
            solution.
        NONFINITE: The function gave NaN or infinity at the start, or where the solver couldn't
            step back.
        ROUNDING: The residual is down to the rounding error of the cell, as in TF32 or half
            precision, and further steps can't lower it.
        STALLED: The solver could find no better point, as when a line search fails.
        HALTED: The `halt` rule stopped it before it met the tolerance. That is no failure.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    NONFINITE = 3
    ROUNDING = 4
    STALLED = 5
    HALTED = 6


@dataclass
class BackwardReport:
    """What the latest backward pass through a solve did. `None` means not applicable, or not yet.

    Attributes:
        products: Products with the Jacobian.
        fell_back: Per sample, whether `SHINE` used the Jacobian-free gradient instead.
        residual: Per sample, `‖v − Aᵀu‖ / ‖v‖` at the best `u` that was checked.
        converged: Per sample, whether that met the linear solver's tolerance.
        adjoint: `u`, in the structure of the state. Pass it as `adjoint0` to the next solve.
    """

    products: int = 0
    fell_back: Tensor | None = None
    residual: Tensor | None = None
    converged: Tensor | None = None
    adjoint: Any = field(default=None, repr=False)


class ForLosses:
    """The tensors of a solve that `residual_loss` and `start_loss` differentiate."""

    inputs: tuple[tuple[Any, ...], dict[str, Any]] = ((), {})
    """The cell's arguments and keywords, which a layer with solution hooks fills in."""
    mask: Any = None
    """Its mask, likewise."""

    def __init__(
        self,
        kind: str = "fixed_point",
        evaluation: tuple[Tensor, Tensor] | None = None,
        start: Any = None,
        layout: Any = None,
    ) -> None:
        self.kind, self.evaluation, self.start, self.layout = kind, evaluation, start, layout

    def __reduce__(self) -> Any:
        # A graph can't be copied or pickled, and a copy of a solution has none.
        return ForLosses, (self.kind,)


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve. Per-sample fields have shape `(batch,)`, or `()` for one problem.

    Attributes:
        value: The solution, with the structure and dtypes of `z0`.
        converged: Per sample, whether the tolerance was met. The default tolerance also counts
            as met at the cell's rounding error, where `status` is `ROUNDING`.
        residual: Per sample, `‖f(z) − z‖ / ‖f(z)‖` for a fixed point, `‖g(z)‖` for a root and
            the gradient's norm for a minimum.
        steps: Per sample, the steps taken.
        evaluations: Calls of the function, the differentiable ones included.
        trace: `trace[k]` is the residual after `k` steps; a sample that has stopped repeats
            its last one.
        iterates: The intermediate iterates asked for with `iterates=`.
        report: Filled in by the backward pass.
        status: Per sample, the `Status` that says why the solve stopped.
    """

    value: Any
    converged: Tensor
    residual: Tensor
    steps: Tensor
    evaluations: int
    trace: Tensor = field(repr=False)
    iterates: tuple[Any, ...] = field(default=(), repr=False)
    report: BackwardReport = field(default_factory=BackwardReport, repr=False)
    status: Tensor = None  # type: ignore[assignment]
    _for_losses: ForLosses = field(default=ForLosses(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.status is None:  # a Solution that other code has made
            status = (~self.converged).long() * int(Status.MAX_STEPS)
            object.__setattr__(self, "status", status)


def for_losses(solution: Solution) -> ForLosses:
    """The part of a solution that is for the package's own losses, and not for users."""
    return solution._for_losses
