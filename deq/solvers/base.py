"""The interface of a solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from deq._core.checks import check_int, check_number
from deq._core.problem import Point, Problem
from deq.options import Option


class Estimate(Protocol):
    """An estimate `H` of `A⁻¹` for each sample."""

    def apply(self, v: Tensor) -> Tensor:
        """`H v`."""

    def apply_transposed(self, v: Tensor) -> Tensor:
        """`Hᵀ v`."""


@dataclass(frozen=True, kw_only=True)
class Solver(Option, abstract=True):
    """How to find a solution. Subclass it as a frozen dataclass, with `init` and `step`.

    One loop calls these, and owns stopping, the best iterate and the statistics. A sample stops
    when `‖r‖ ≤ atol + tol · scale`. The scale is `‖f(z)‖` for a fixed point, and `‖r‖` at the
    start for a root or a minimum.

    Args:
        max_steps: The most steps to take.
        tol: Relative tolerance. `None` means 1e-5 in float32 and 1e-10 in float64, or the
            rounding error of a cell that can't reach that. With `tol=0`
            and `atol=0` the solve takes all its steps and never waits for the device.
        atol: Absolute tolerance.
        keep_best: Return each sample's best iterate rather than its last.
    """

    max_steps: int = 50
    tol: float | None = None
    atol: float = 0.0
    keep_best: bool = True

    solves: ClassVar[frozenset[str]] = frozenset({"fixed_point", "root_find", "linear"})
    """The kinds of problem: any of `fixed_point`, `root_find`, `minimize` and `linear`."""
    has_estimate: ClassVar[bool] = False
    """Whether the state that `step` returns is an `Estimate`, which `SHINE` can reuse."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("max_steps", self.max_steps, 0)
        check_number("atol", self.atol, zero=True)
        if self.tol is not None:
            check_number("tol", self.tol, zero=True)

    def init(self, problem: Problem, point: Point) -> Any:
        """Return the state that the first step starts from."""
        return None

    def step(self, problem: Problem, point: Point, state: Any, active: Tensor) -> tuple[Point, Any]:
        """Return the next point, from `problem.evaluate`, and the next state.

        `active` marks the samples that are still running. The others' points are ignored, but
        their part of an estimate must stay as it is.
        """
        raise NotImplementedError

    def propose(self, problem: Problem, point: Point, state: Any, active: Tensor) -> Tensor:
        """The iterate that the next step would evaluate; `point.z` where that isn't known."""
        return point.z

    def gave_up(self, state: Any) -> Tensor | None:
        """The samples that further steps can't help, if the method can tell."""
        return None

    def distance_left(self, state: Any) -> Tensor | None:
        """How far each sample is from the solution, if the method can tell, or else NaN.
        A sample has converged only when that is small too."""
        return None

    @property
    def uses_opa(self) -> bool:
        """Whether the steps take the outer problem into account."""
        return False

    @property
    def needs_outer_loss(self) -> bool:
        """Whether they do so through `outer_loss`."""
        return self.uses_opa

    @property
    def stops_early(self) -> bool:
        """Whether there is a tolerance to check."""
        return self.tol != 0 or self.atol != 0

    def tolerance(self, dtype: torch.dtype) -> float:
        """`tol`, with `None` resolved for `dtype`."""
        if self.tol is not None:
            return self.tol
        return 1e-10 if dtype == torch.float64 else 1e-5
