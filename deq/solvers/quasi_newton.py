"""The steps that L-BFGS and SR1 share; they differ in their estimate of the inverse Hessian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol

import torch
from torch import Tensor

from deq._cell.equations import Minimum
from deq._cell.evaluator import Evaluator
from deq._core.checks import check_int, check_number
from deq._core.problem import Point, Problem
from deq._core.rows import divide, select
from deq._core.space import WHOLE_ROWS, Space
from deq.solvers._wolfe import WolfeSearch, coarse
from deq.solvers.base import Estimate, Solver


class SecantEstimate(Estimate, Protocol):
    """A symmetric estimate that starts as `scale` times the identity."""

    scale: Tensor
    scaled: Tensor
    """Where `scale` has been given or measured, rather than left at one."""

    def update(self, s: Tensor, y: Tensor, mask: Tensor, rescale: bool = True) -> None:
        """Make `H y = s` hold for the samples in `mask`, unless that would be unsound."""


@dataclass(eq=False)
class Descent:
    """The state of a quasi-Newton minimisation."""

    estimate: SecantEstimate
    failed: Tensor
    direction: Tensor | None = None
    search: WolfeSearch | None = None
    steps: int = 0

    def apply(self, v: Tensor) -> Tensor:
        return self.estimate.apply(v)

    apply_transposed = apply


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Solver, abstract=True):
    """`z ← z − α H ∇objective(z)`, with `H` built from the steps and the changes in gradient.

    Args:
        memory: The most pairs to keep.
        line_search: Choose `α` by a strong Wolfe search. Each trial counts as a step. A sample
            whose search fails stops, unconverged.
        step_size: `α` without a line search, and the first trial with one.
        initial_scale: `H` starts as this times the identity. By default it is measured.
        warmup_steps: Gradient steps to take first, as in qNBO (Fang et al., 2025).
        warmup_step_size: Their step size.
        opa_every: Every so many steps, and at `max_steps`, add the pair `e`, `∇(z + e) − ∇(z)`,
            where `e` is parallel to `H d` and as long as the last step: outer-problem awareness
            (Ramzi et al., 2022, appendix A). It costs one more gradient.
        opa_direction: `"loss"` takes `d` to be the gradient of `outer_loss`. `"hyperparameter"`
            is the paper's `d = ∂∇objective/∂θ`, for a scalar `θ = args[0]`.
    """

    max_steps: int = 200
    memory: int = 30
    line_search: bool = True
    step_size: float = 1.0
    initial_scale: float | None = None
    warmup_steps: int = 0
    warmup_step_size: float = 0.1
    opa_every: int | None = None
    opa_direction: Literal["loss", "hyperparameter"] = "loss"

    solves = frozenset({"minimize"})
    has_estimate = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("memory", self.memory, 1)
        check_int("warmup_steps", self.warmup_steps, 0)
        check_number("step_size", self.step_size)
        check_number("warmup_step_size", self.warmup_step_size)
        if self.initial_scale is not None:
            check_number("initial_scale", self.initial_scale)
        if self.opa_every is not None:
            check_int("opa_every", self.opa_every, 1)
        if self.opa_direction not in ("loss", "hyperparameter"):
            raise ValueError(
                f"opa_direction must be 'loss' or 'hyperparameter', got {self.opa_direction!r}"
            )

    @property
    def uses_opa(self) -> bool:
        return self.opa_every is not None

    @property
    def needs_outer_loss(self) -> bool:
        return self.uses_opa and self.opa_direction == "loss"

    def estimate(self, like: Tensor, memory: int, space: Space = WHOLE_ROWS) -> SecantEstimate:
        """A new estimate with room for `memory` pairs."""
        raise NotImplementedError

    def init(self, problem: Problem, point: Point) -> Descent:
        pairs = max(self.max_steps * (1 + self.uses_opa), 1)
        estimate = self.estimate(point.z, min(self.memory, pairs), problem.space)
        return Descent(estimate, torch.zeros_like(point.norm, dtype=torch.bool))

    def gave_up(self, state: Descent) -> Tensor:
        return state.failed

    def step(
        self, problem: Problem, point: Point, state: Descent, active: Tensor
    ) -> tuple[Point, Descent]:
        space, state.steps = problem.space, state.steps + 1
        if state.steps <= self.warmup_steps:
            z = torch.add(point.z, point.r, alpha=self.warmup_step_size)
            return problem.evaluate(select(active, z, point.z)), state
        if state.direction is None or state.search is None:
            state.direction, state.search = self._aim(space, point, state.estimate)
        s = state.direction * torch.where(active, state.search.length, 0)[:, None]
        trial = problem.evaluate(point.z + s)
        moved = active
        if self.line_search:
            assert point.objective is not None and trial.objective is not None
            slope = -space.dot(trial.r, state.direction)
            accepted, state.failed = state.search.judge(point.objective, trial.objective, slope)
            moved = active & accepted
        state.estimate.update(s, point.r - trial.r, moved & point.informative)
        point = trial.where(moved, point)
        if self.opa_every and (state.steps % self.opa_every == 0 or state.steps == self.max_steps):
            self._add_outer_pair(problem, point, state.estimate, space.norm(s), active)
        direction, search = self._aim(space, point, state.estimate)
        state.direction = select(moved, direction, state.direction)
        state.search.replace(moved, search)
        return point, state

    def _aim(
        self, space: Space, point: Point, estimate: SecantEstimate
    ) -> tuple[Tensor, WolfeSearch]:
        direction = estimate.apply(point.r)
        # SR1's estimate may be indefinite, and would then lead to a saddle.
        downhill = space.dot(direction, point.r) > 0
        direction = select(downhill, direction, point.r * estimate.scale[:, None])
        # With no idea of the curvature, try a step of length one.
        blind = coarse(divide(1.0, point.norm, point.norm > 0))
        length = self.step_size * torch.where(estimate.scaled, 1, blind)
        return direction, WolfeSearch(length, -space.dot(direction, point.r))

    def _add_outer_pair(
        self, problem: Problem, point: Point, estimate: SecantEstimate, size: Tensor, mask: Tensor
    ) -> None:
        if self.opa_direction == "hyperparameter":
            assert isinstance(problem, Evaluator) and isinstance(problem.equation, Minimum)
            d = problem.equation.hyperparameter_direction(problem.cell, point.z)
        elif problem.has_outer_loss:
            d = problem.outer_gradient(point.z)
        else:
            return
        space = problem.space
        size = torch.maximum(size, _probe_length(space, point.z))
        e = space.unit(estimate.apply(space.unit(d))) * size[:, None]
        estimate.update(e, point.r - problem.evaluate(point.z + e).r, mask, rescale=False)


def _probe_length(space: Space, z: Tensor) -> Tensor:
    """A move from `z` that is short, yet changes the gradient by far more than its rounding."""
    return torch.finfo(z.dtype).eps ** (1 / 3) * space.norm(z).clamp(min=1)
