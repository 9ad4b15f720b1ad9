"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


class ConvergenceError(RuntimeError):
    """A solve with `strict=True` left some sample above its tolerance."""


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


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve. Per-sample fields have shape `(batch,)`, or `()` for one problem.

    Attributes:
        value: The solution, with the structure and dtypes of `z0`.
        converged: Per sample, whether the tolerance was met.
        residual: Per sample, `‖f(z) − z‖ / ‖f(z)‖` for a fixed point, `‖g(z)‖` for a root and
            the gradient's norm for a minimum.
        steps: Per sample, the steps taken.
        evaluations: Calls of the function, the differentiable ones included.
        trace: `trace[k]` is the residual after `k` steps; a sample that has stopped repeats
            its last one.
        iterates: The intermediate iterates asked for with `iterates=`.
        report: Filled in by the backward pass.
    """

    value: Any
    converged: Tensor
    residual: Tensor
    steps: Tensor
    evaluations: int
    trace: Tensor = field(repr=False)
    iterates: tuple[Any, ...] = field(default=(), repr=False)
    report: BackwardReport = field(default_factory=BackwardReport, repr=False)
