"""An inverse estimate that agrees with all the steps of a solve, whichever solver took them.

Let the rows of `S` be the steps, and those of `Y` the matching falls of the residual. On a linear
cell `A Sᵀ = Yᵀ`, so the exact adjoint satisfies `Y u = S v`. Projecting a guess `u₀` onto these
equations can only bring it closer:

    u = u₀ + Yᵀ (Y Yᵀ + Λ)⁻¹ (S v − Y u₀)

The diagonal `Λ` says how little each step is trusted, given rounding and the cell's curvature.
"""

from __future__ import annotations

import torch
from torch import Tensor

from deq._core.precision import EPS, Precision
from deq._core.problem import Point, Problem
from deq._core.products import product
from deq._core.rows import divide
from deq._core.space import Space
from deq.solvers._buffer import USUAL_STEPS, VectorBuffer, matvec
from deq.solvers._loop import Progress, Run, Step
from deq.solvers.base import Estimate, Solver

_CURVATURES = (0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0)
"""The values of `Λ` to try for the first step. Steps nearer the solution get less."""


def has_better_guess(solver: Solver, kind: str) -> bool:
    """Whether `u₀` is to come from the solver's own estimate, rather than be `v`. OPA has aimed it
    at the gradient, and a Hessian may be nothing like the identity."""
    return solver.has_estimate and (solver.uses_opa or kind == "minimize")


class ProjectedEstimate:
    """It records the steps of a loop, and can be used after `finish`.

    Args:
        has_guess: Whether `finish` will be given an estimate to take `u₀` from.
    """

    _root: Tensor

    def __init__(self, solver: Solver, start: Point, space: Space, has_guess: bool) -> None:
        room = USUAL_STEPS if solver.stops_early else solver.max_steps
        self._falls = VectorBuffer(start.z, space, solver.max_steps, expected=room)
        self._targets = VectorBuffer(start.z, space, solver.max_steps, expected=room)
        """`S`, or without a guess `S − Y`, since `u₀` is then `v`."""
        self._has_guess = has_guess
        self._guess: Estimate | None = None

    def recording(self, step: Step) -> Step:
        """The loop's `step`, made to note what it does."""

        def recorded(solver: Solver, problem: Problem, before: Progress) -> Progress:
            after, slot = step(solver, problem, before), self._falls.used
            s, y = after.point.z - before.point.z, before.point.r - after.point.r
            self._falls.put(slot, y)
            self._targets.put(slot, s if self._has_guess else s.sub_(y))
            return after

        return recorded

    def finish(self, run: Run, precision: Precision, guess: Estimate | None) -> None:
        """Weigh the steps of `run`."""
        self._guess = guess
        self._falls.used = self._targets.used = len(run.stepped)
        if not run.stepped:
            return
        # In units of the residual that each step began with, no square overflows or vanishes.
        norms, scales = torch.stack(run.norms[:-1]), torch.stack(run.scales[1:])
        mere_rounding = max(64 * EPS[norms.dtype], precision.rounding / 2) * scales
        taken = torch.stack(run.stepped) & (norms > mere_rounding)
        units = divide(1.0, norms, taken)
        falls, targets = (_scaled_gram(each, units) for each in (self._falls, self._targets))
        rounding, distances = precision.rounding * scales * units, norms * units[0]
        self._root = _inverse_root(falls, targets, rounding.T, distances.T)

    def apply_transposed(self, v: Tensor) -> Tensor:
        u = v if self._guess is None else self._guess.apply_transposed(v)
        if not self._falls.used:
            return u
        misses = self._targets.dots(v)
        misses = misses if self._guess is None else misses - self._falls.dots(u)
        return self._falls.combine(self._weights(misses), u)

    def apply(self, v: Tensor) -> Tensor:
        if not self._falls.used:
            return v if self._guess is None else self._guess.apply(v)
        weights = self._weights(self._falls.dots(v))
        rest = v if self._guess is None else self._guess.apply(self._falls.combine(-weights, v))
        return self._targets.combine(weights, rest)

    def _weights(self, misses: Tensor) -> Tensor:
        return matvec(self._root.mT, matvec(self._root, misses))


def _scaled_gram(vectors: VectorBuffer, factors: Tensor) -> Tensor:
    """Multiply the vectors by `factors`, `(steps, rows)`, and return their inner products."""
    rows = vectors.matrices().mul_(factors.T[:, :, None])
    return vectors.space.total(product(rows, rows.mT))


def _inverse_root(falls: Tensor, targets: Tensor, rounding: Tensor, distances: Tensor) -> Tensor:
    """For each sample, an `R` with `RᵀR = (Y Yᵀ + Λ)⁻¹`, from the Gram matrices of the `falls` and
    of the `targets`. The inverse itself is so ill-conditioned that its rounding would spoil `u`.

    The cell's curvature is not known. But where some falls nearly repeat others, a linear cell
    makes their targets do the same, and a curved one doesn't. So each of `_CURVATURES` gets a
    weight by how well it explains the targets: its marginal likelihood, as in a Gaussian process.
    """
    squares, limits = falls.diagonal(dim1=1, dim2=2), torch.finfo(falls.dtype)
    used = squares > 0
    # The rounding of the cell, and that of the Gram matrix itself. An unused step gets a 1.
    floor = torch.where(used, rounding.square() + limits.eps**0.7 * squares, 1)
    growth = squares * distances.square()
    ridges = torch.stack([floor.add(growth, alpha=each) for each in _CURVATURES], 1)
    factor, failed = torch.linalg.cholesky_ex(falls[:, None] + torch.diag_embed(ridges))
    eye = torch.eye(used.shape[1], dtype=falls.dtype, device=falls.device)
    roots = torch.linalg.solve_triangular(factor, eye, upper=False)
    roots = roots.where(used[:, None, :, None] & (failed == 0)[:, :, None, None], 0).flatten(1, 2)

    misfit = (product(roots, targets) * roots).reshape(factor.shape).sum((2, 3))
    log_determinant = 2 * factor.diagonal(dim1=2, dim2=3).log().sum(2)
    cost = used.sum(1, keepdim=True) * misfit.clamp(min=limits.tiny).log() + log_determinant
    weights = (-cost).masked_fill(failed != 0, -torch.inf).softmax(1)
    return (roots.reshape(factor.shape) * weights.sqrt()[:, :, None, None]).flatten(1, 2)
