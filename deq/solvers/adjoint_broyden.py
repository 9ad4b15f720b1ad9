"""The adjoint Broyden method, with outer-problem awareness."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deq._core.checks import check_int
from deq._core.problem import Point, Problem
from deq._core.rows import Operator, divide
from deq.solvers._damping import Length, back_off, finite_samples, moved
from deq.solvers._low_rank import LowRankEstimate
from deq.solvers.base import Solver


class AdjointEstimate(LowRankEstimate):
    """The estimate of `AdjointBroyden`."""

    steps = 0
    length: Length = None

    def update(self, sigma: Tensor, transposed: Operator, active: Tensor) -> None:
        """Make `Hᵀ Aᵀσ = σ` hold, where `transposed` multiplies by `Aᵀ`."""
        space = self.space
        sigma = space.unit(sigma)
        w, image = transposed(sigma), self.apply(sigma)
        pivot = space.dot(w, image)
        sound = active & (
            pivot.abs() > torch.finfo(w.dtype).eps ** 0.5 * space.norm(w) * space.norm(image)
        )
        self.add(
            image * divide(1.0, pivot, sound)[:, None], sigma - self.apply_transposed(w), sound
        )


@dataclass(frozen=True, kw_only=True)
class AdjointBroyden(Solver):
    """Adjoint Broyden (Schlenkrich, Griewank and Walther, 2010).

    After each step `z ← z + H r`, one vector-Jacobian product `w = Aᵀσ` with `σ = r` gives
    `H ← H + Hσ (σ − Hᵀw)ᵀ / (wᵀHσ)`. So a step costs about two of Broyden's.

    Args:
        memory: The most updates to keep. When they are used up, the method restarts.
        opa_every: Every so many steps, and at `max_steps`, also update along `σ = Hᵀ∇L(z)`, where
            `L` is `outer_loss`. That is the direction `SHINE` will need: outer-problem awareness
            (Ramzi et al., 2022). The paper uses 5.

    Examples:
        >>> import deq, torch
        >>> solver = deq.AdjointBroyden(opa_every=2)
        >>> deq.fixed_point(torch.cos, torch.zeros(1), solver=solver, outer_loss=torch.sum).value
        tensor([0.7391])
    """

    memory: int = 64
    opa_every: int | None = None

    has_estimate = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("memory", self.memory, 1 + self.uses_opa)
        if self.opa_every is not None:
            check_int("opa_every", self.opa_every, 1)

    @property
    def uses_opa(self) -> bool:
        return self.opa_every is not None

    def init(self, problem: Problem, point: Point) -> AdjointEstimate:
        updates = self.max_steps + (self.max_steps // self.opa_every + 1 if self.opa_every else 0)
        memory = min(self.memory, updates)
        return AdjointEstimate(point.z, problem.space, memory, *problem.preconditioner)

    def propose(
        self, problem: Problem, point: Point, state: AdjointEstimate, active: Tensor
    ) -> Tensor:
        return moved(point.z, state.apply(point.r), state.length, active)

    def step(
        self, problem: Problem, point: Point, state: AdjointEstimate, active: Tensor
    ) -> tuple[Point, AdjointEstimate]:
        trial, transposed = problem.linearize(self.propose(problem, point, state, active))
        accepted = finite_samples(trial)
        point, state.length = back_off(point, trial, accepted, state.length)
        state.steps += 1
        opa = (
            self.opa_every is not None
            and problem.has_outer_loss
            and (state.steps % self.opa_every == 0 or state.steps == self.max_steps)
        )
        state.make_room(1 + opa, active)
        active = active if accepted is None else active & accepted
        state.update(point.r, transposed, active & point.informative)
        if opa:
            state.update(
                state.apply_transposed(problem.outer_gradient(point.z)), transposed, active
            )
        return point, state
