"""Broyden's method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deq._core.checks import check_int
from deq._core.problem import Point, Problem, for_loop
from deq.solvers._broyden_estimates import CompactEstimate, PairedEstimate
from deq.solvers._buffer import Count, first_count, is_estimate_spent, may_write
from deq.solvers._damping import Length, back_off, can_teach, finite_samples, moved
from deq.solvers.base import Solver

_SHORTEST_STEP = 1 / 16
_MANY_NUMBERS = 2**20


class BroydenState(NamedTuple):
    estimate: CompactEstimate | PairedEstimate
    length: Length
    steps: Count

    def apply(self, v: Tensor) -> Tensor:
        return self.estimate.apply(v)

    def apply_transposed(self, v: Tensor) -> Tensor:
        return self.estimate.apply_transposed(v)


@dataclass(frozen=True, kw_only=True)
class Broyden(Solver):
    """Broyden's "good" method: `z ← z + H r`, then `H ← H + (s − Hy) sᵀH / (sᵀHy)`.

    Only the steps are stored (Kelley, Iterative Methods for Linear and Nonlinear Equations,
    chapter 7), so a step is two passes over one buffer. Compiled or unrolled, it keeps two
    vectors a step. An update that would divide by nearly zero is damped, and a step that lands on
    NaN is tried again at half the length.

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

    def init(self, problem: Problem, point: Point) -> BroydenState:
        # Starting from H = M is the same as starting from I on the residual M r.
        r, memory = problem.precondition(point.r), min(self.memory, self.max_steps)
        estimate: CompactEstimate | PairedEstimate
        # For many tiny problems, the compact form's small matrices would outweigh its vectors.
        own = for_loop(problem)
        eager = may_write() and not (own.static or own.compiled)
        if eager and not (r.shape[1] < memory and r.shape[0] * memory**2 > _MANY_NUMBERS):
            estimate = CompactEstimate(r, problem.space, memory, fills=not self.stops_early)
        else:
            estimate = PairedEstimate(r, problem.space, memory, own.static)
        length = torch.ones_like(point.norm) if self.line_search else None
        return BroydenState(estimate, length, first_count(problem, r))

    def propose(
        self, problem: Problem, point: Point, state: BroydenState, active: Tensor
    ) -> Tensor:
        gain, length = state.estimate.gain, state.length
        share = length if gain is None else gain if length is None else gain * length
        return moved(point.z, state.estimate.direction, share, active)

    def step(
        self, problem: Problem, point: Point, state: BroydenState, active: Tensor
    ) -> tuple[Point, BroydenState]:
        estimate, length, steps = state
        slot = steps % self.memory
        if self.memory < self.max_steps:
            if isinstance(slot, Tensor):
                estimate.restart(problem.precondition(point.r), active & (slot == 0))
            elif steps and not slot:
                estimate.restart(problem.precondition(point.r), active)
        z = self.propose(problem, point, state, active)
        is_spent = is_estimate_spent(self, problem, steps)
        if is_spent and isinstance(estimate, CompactEstimate):
            estimate.release()  # The last evaluation keeps its activations, so make room first.
        trial = problem.evaluate(z)
        if not self.line_search:
            accepted = finite_samples(trial)
            new = trial if accepted is None else trial.where(accepted, point)
            if not is_spent:
                learn, r = can_teach(self, problem, point, active), problem.precondition(new.r)
                estimate.update(slot, r, learn, accepted, others_stopped=learn is active)
            return new, BroydenState(estimate, None, steps + 1)
        assert length is not None
        # The direction needn't descend, so the shortest step is taken even if it is worse.
        forced = ((length <= _SHORTEST_STEP) | ~active) & (trial.norm < torch.inf)
        accepted = forced | (trial.norm <= (1 - 1e-4 * length) * point.norm)
        new, next_length = back_off(point, trial, accepted, length)
        if not is_spent:
            learn = can_teach(self, problem, point, active) & accepted
            estimate.update(slot, problem.precondition(new.r), learn, length=length)
        return new, BroydenState(estimate, next_length, steps + 1)
