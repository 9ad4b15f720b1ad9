"""Broyden's method, storing only its steps."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from deq._core.problems import Point, Problem
from deq._core.rows import divide, dot, norm, select
from deq.options import check_int
from deq.solvers._buffer import VectorBuffer, grow, matvec
from deq.solvers.base import Solver

_SHORTEST_STEP = 1 / 16
_DRIFT = 0.1


class BroydenEstimate:
    """`H = I + DᵀCD`, where the rows of `D` are parallel to the steps and `C` is small.

    With the direction `d = H r`, a step `λd` and the next direction `d₊`, the good update is
    `H₊ = (I + (d₊ + (λ − 1) d) dᵀ / ‖d‖²) H`. It changes only `C`, through the Gram matrix `DDᵀ`.
    The newest row times `gain` is `d`.
    """

    def __init__(self, r: Tensor, memory: int) -> None:
        self.rows = VectorBuffer(r, memory + 1)
        self._writable: Tensor | None = None
        self._stopped: Tensor | None = None
        self._begin(r)

    def _begin(self, r: Tensor) -> None:
        self.newest = 0
        self.rows.put(0, r, self._writable)
        self.gram = norm(r).to(self.rows.small).square()[:, None, None]
        self.core = torch.zeros_like(self.gram)
        self.gain = self.length = torch.ones_like(self.gram[:, 0, 0])
        self._drifted = torch.zeros_like(self.gain, dtype=torch.bool)

    @property
    def full(self) -> bool:
        return self.newest + 1 == self.rows.capacity

    def restart(self, r: Tensor, active: Tensor) -> None:
        """Go back to `H = I`, since no factor can be dropped from the product. Samples that have
        stopped keep their rows and their `C`."""
        self._stopped = select(active, 0.0, self._whole_core())
        self._writable = active
        self._begin(r)

    def update(self, r: Tensor, learn: Tensor, retry: Tensor | None = None) -> None:
        """Add the row for the new residual `r`, and update `H` for the samples in `learn`.

        Samples in `retry` ignore `r` and repeat their direction.
        """
        k = self.newest
        if retry is not None:
            r = select(retry, 0.0, r)
        core = select(self._drifted & learn, 0.0, self.core)
        products = self.rows.dots(r, k + 1)
        weights = matvec(core, products)  # H r = r + Dᵀ weights
        latest, square = self.gram[:, k], self.gram[:, k, k]
        learn = learn & ~self._drifted & (square > 0)
        overlap = divide(products[:, k] + dot(latest, weights), square * self.gain, learn)
        # sᵀHy is proportional to 1 − overlap; near zero the update would blow up.
        learn = learn & ((1 - overlap).abs() > torch.finfo(r.dtype).eps ** 0.5)
        overlap = torch.where(learn, overlap, 0)
        gain = 1 / (1 - overlap)
        shortfall = (self.length - 1) * self.gain
        own = overlap * shortfall
        if retry is not None:
            own, gain = torch.where(retry, 1, own), torch.where(retry, self.gain, gain)
        weights = weights + pad(own[:, None], (k, 0))
        self.rows.put_combination(k + 1, weights, r, self._writable)

        left = pad(torch.stack([shortfall, gain], dim=1), (k, 0))
        right = matvec(core.mT, latest) + pad(torch.ones_like(own)[:, None], (k, 0))
        right = right * divide(1.0, square * self.gain, learn)[:, None]
        change = left[:, :, None] * pad(right, (0, 1))[:, None]
        self.core = grow(core, k + 2) + select(learn, change, 0.0)
        self._extend_gram(r, products, weights)
        self.gain, self.newest = gain, k + 1

    def _extend_gram(self, r: Tensor, products: Tensor, weights: Tensor) -> None:
        """Derive the new row from the small matrices, and check it against the measured norm."""
        k = self.newest + 1
        row = products + matvec(self.gram, weights)
        derived = norm(r).to(row.dtype).square() + dot(weights, products + row)
        measured = norm(self.rows[k]).to(row.dtype).square()
        self._drifted = (derived - measured).abs() > _DRIFT * measured
        self.gram = grow(self.gram, k + 1)
        self.gram[:, k] = self.gram[:, :, k] = torch.cat([row, measured[:, None]], dim=1)

    def _whole_core(self) -> Tensor:
        if self._stopped is None:
            return self.core
        return self._stopped + grow(self.core, self.rows.capacity)

    def apply(self, v: Tensor) -> Tensor:
        return self.rows.combine(matvec(self._whole_core(), self.rows.dots(v)), v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self.rows.combine(matvec(self._whole_core().mT, self.rows.dots(v)), v)


@dataclass(frozen=True, kw_only=True)
class Broyden(Solver):
    """Broyden's "good" method: `z ← z + H r`, then `H ← H + (s − Hy) sᵀH / (sᵀHy)`.

    Only the steps are stored (Kelley, Iterative Methods for Linear and Nonlinear Equations,
    chapter 7), so a step is two passes over one buffer. An update that would divide by nearly
    zero is skipped, and a sample whose history has lost its accuracy starts again from `H = I`.

    Args:
        memory: The most updates to keep. When they are used up, the method restarts.
        line_search: Halve a step that doesn't reduce the residual, down to a sixteenth. Each
            trial counts as a step, so that samples search independently and without waiting.

    Examples:
        >>> import deq, torch
        >>> deq.fixed_point(torch.cos, torch.zeros(1), solver=deq.Broyden(max_steps=8)).value
        tensor([0.7391])
    """

    memory: int = 64
    line_search: bool = False

    has_estimate = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("memory", self.memory, 1)

    def init(self, problem: Problem, point: Point) -> BroydenEstimate:
        # Starting from H = M is the same as starting from I on the residual M r.
        return BroydenEstimate(problem.precondition(point.r), min(self.memory, self.max_steps))

    def propose(
        self, problem: Problem, point: Point, state: BroydenEstimate, active: Tensor
    ) -> Tensor:
        factor = torch.where(active, state.gain * state.length, 0).to(point.z.dtype)
        return torch.addcmul(point.z, state.rows[state.newest], factor[:, None])

    def step(
        self, problem: Problem, point: Point, state: BroydenEstimate, active: Tensor
    ) -> tuple[Point, BroydenEstimate]:
        if state.full:
            state.restart(problem.precondition(point.r), active)
        trial = problem.evaluate(self.propose(problem, point, state, active))
        learn = active & point.informative
        if not self.line_search:
            state.update(problem.precondition(trial.r), learn)
            return trial, state
        # The direction needn't descend, so the shortest step is taken even if it is worse.
        forced = (state.length <= _SHORTEST_STEP) & trial.norm.isfinite()
        retry = active & ~(forced | (trial.norm <= (1 - 1e-4 * state.length) * point.norm))
        state.update(problem.precondition(trial.r), learn & ~retry, retry)
        state.length = torch.where(retry, state.length / 2, 1)
        return point.where(retry, trial), state
