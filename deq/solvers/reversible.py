"""The reversible solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deq._core.checks import check_number
from deq._core.problem import Point, Problem
from deq.solvers._reversal import Reversal, mix
from deq.solvers.base import Solver


class ReversibleState(NamedTuple):
    y: Tensor
    z: Tensor
    lengths: Tensor
    """The share of its usual move that each of `y` and `z` takes, `(2, batch, 1)`."""
    reversal: Reversal | None


@dataclass(frozen=True, kw_only=True)
class Reversible(Solver):
    """Two coupled iterations that can be run backwards (McCallum, Arora and Foster, 2025).

    A step is `y ← (1 − β) y + β f(z)`, then `z ← (1 − β) z + β f(y)`, so it costs two evaluations.
    With `Unrolled()`, the backward pass rebuilds the iterates instead of storing them. It gives
    the exact gradient of the steps, in memory that doesn't grow with them.

    Args:
        beta: Between 0 and 1. A larger one converges sooner, but rounding errors grow by up to
            `1 / (1 − beta)` with each evaluation that is undone.

    Examples:
        >>> import deq, torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> options = dict(solver=deq.Reversible(beta=0.5, max_steps=1), backward=deq.Unrolled())
        >>> z = deq.fixed_point(lambda z: z / 2 + x, torch.zeros(1), **options).value
        >>> torch.autograd.grad(z, x)
        (tensor([0.6250]),)
    """

    beta: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("beta", self.beta)
        if self.beta >= 1:
            raise ValueError(f"beta must be below 1, or a step can't be undone; got {self.beta}")

    def init(self, problem: Problem, point: Point) -> ReversibleState:
        # The extra digits delay the drift. They are kept with gradients off too, for equal values.
        z = point.z if point.z.is_mps else point.z.double()
        return ReversibleState(z, z, z.new_ones(2, len(z), 1), Reversal.of(problem, z, self))

    def step(
        self, problem: Problem, point: Point, state: ReversibleState, active: Tensor
    ) -> tuple[Point, ReversibleState]:
        y, z, lengths, reversal = state
        evaluate = problem.evaluate if reversal is None else reversal.evaluate
        shares = self.beta * lengths * active[:, None]
        new_y = mix(y, point.z, problem.precondition(point.r), shares[0])
        middle = evaluate(new_y.to(point.z.dtype))
        new_z = mix(z, middle.z, problem.precondition(middle.r), shares[1])
        trial = evaluate(new_z.to(point.z.dtype))
        # A step that lands on NaN is taken back, and the half that did so is shortened.
        finite_y, finite_z = (middle.norm < torch.inf)[:, None], (trial.norm < torch.inf)[:, None]
        accepted = finite_y & finite_z
        failed = torch.stack([~finite_y, finite_y & ~finite_z])
        lengths = torch.where(accepted, 1, torch.where(failed, lengths / 2, lengths))
        y, z = torch.where(accepted, new_y, y), torch.where(accepted, new_z, z)
        if reversal is not None:
            reversal.record(y, z, shares * accepted)
        return trial.where(accepted[:, 0], point), ReversibleState(y, z, lengths, reversal)
