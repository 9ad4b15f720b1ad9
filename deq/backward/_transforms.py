"""A solve under `torch.func` or in forward mode.

The solver and the adjoint system work on plain tensors, with each vmap's axis folded into the
batch, so that they can stop early and write in place. Only the function itself runs inside the
transforms. The derivatives then come from Newton steps, as in `_autograd`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from deq import _compat
from deq._cell.equations import Equation
from deq._cell.evaluator import Evaluator
from deq._core.problem import Point
from deq._core.state import Layout
from deq._core.trees import map_tensors
from deq.backward._adjoint import Adjoint, Result, is_exact, system_of
from deq.backward._higher_order import OrderLimit, newton_step
from deq.backward.base import Backward
from deq.solution import BackwardReport
from deq.solvers._forward import ForwardSolve
from deq.solvers._verdict import Verdict


class Folding:
    """Converts between tensors inside the active transforms and plain ones with a larger batch."""

    def __init__(self) -> None:
        self.transforms = _compat.active_transforms()
        self.maps = [(level, size) for kind, level, size in self.transforms if kind == "Vmap"]
        kinds = [kind for kind, _, _ in self.transforms]
        if "Functionalize" in kinds:
            raise NotImplementedError("a solve doesn't support torch.func.functionalize")
        own_dual_level = _compat.in_dual_level() and "Jvp" not in kinds
        self.derivatives = len(kinds) - len(self.maps) + own_dual_level

    def fold(self, tensor: Tensor) -> Tensor:
        """The plain tensor, with the outermost vmap's axis varying slowest along axis 0."""
        for transform in reversed(self.transforms):
            tensor = _compat.unwrap(tensor, *transform)
        return tensor.flatten(0, len(self.maps))

    def fold_point(self, point: Point) -> Point:
        z, r, norm, scale = map(self.fold, (point.z, point.r, point.norm, point.scale))
        objective = None if point.objective is None else self.fold(point.objective)
        return Point(z, r, norm, scale, objective)

    def unfold(self, tensor: Tensor) -> Tensor:
        """The reverse of `fold`, as a constant for every derivative."""
        if self.maps:
            tensor = tensor.unflatten(0, (*(size for _, size in self.maps), -1))
        for level, _ in self.maps:
            tensor = _compat.wrap_for_vmap(tensor, level)
        return tensor


class _FoldedEvaluator(Evaluator):
    """The `inner` evaluator, which lives inside the transforms, as one on plain tensors."""

    def __init__(
        self,
        inner: Evaluator,
        start: Tensor,
        folding: Folding,
        inside: Callable[[], AbstractContextManager[None]],
        products: bool,
    ) -> None:
        layout = Layout(start, batched=True)
        layout.space, sizes = inner.space, inner.layout.sizes
        layout.sizes = folding.fold(sizes) if isinstance(sizes, Tensor) else sizes
        layout.precision, layout.entry_size = inner.layout.precision, inner.layout.entry_size
        equation = _converted(inner.equation, layout, folding.fold)
        super().__init__(inner.cell, equation, inner.cell.tracker.track if products else None)
        self._inner, self._folding, self._inside = inner, folding, inside
        self.has_outer_loss, self.wants_estimate = inner.has_outer_loss, inner.wants_estimate
        self.builds_graph, self.halts, self._start = True, inner.halts, start
        self._uses_torch_func = False
        self.settle(inner.precision)

    def point_at(self, z: Tensor) -> Point:
        self.kept, wrapped = None, self._folding.unfold(z)
        with self._inside():
            point = self._inner.point_at(wrapped)
        return dataclasses.replace(self._folding.fold_point(point), z=z)

    def first_iterate(self, z0: Any) -> Tensor:
        return self._start

    def halted(self, z: Tensor, step: int) -> Tensor:
        wrapped = self._folding.unfold(z)
        with self._inside():
            rows = self._inner.halted(wrapped, step)
        return self._folding.fold(rows)

    def outer_gradient(self, z: Tensor) -> Tensor:
        wrapped = self._folding.unfold(z)
        with self._inside():
            gradient = self._inner.outer_gradient(wrapped)
        return self._folding.fold(gradient)


def _converted(equation: Equation, layout: Layout, convert: Callable[[Tensor], Tensor]) -> Equation:
    """The equation for another layout, with `convert` applied to its figures for each row."""
    return dataclasses.replace(
        equation, **map_tensors(convert, vars(equation) | {"layout": layout})
    )


def solve(method: Backward, forward: ForwardSolve) -> Result:
    """Run the forward solve, and return its solution with every derivative that can be asked."""
    folding = Folding()
    differentiable = torch.is_grad_enabled() or folding.derivatives > 0
    attempt = partial(_attempt, method, forward, folding, differentiable and method.needs_products)
    result, adjoint = forward.solve(None, method.needs_estimate, attempt=attempt)
    inner, z = result.evaluator, result.z
    if not differentiable:
        if inner.cell.traits.has_statistics:
            inner.evaluate(z, record=True)
        return result
    value, anchor, evaluation = inner.build_graph(method.graph, z)
    order = 1
    if is_exact(method):
        plain = torch.is_grad_enabled() and _compat.unwrap_all(anchor).requires_grad
        order = max(folding.derivatives, method.order if plain else 1)
    elif folding.derivatives > 1 and any(kind == "Jvp" for kind, _, _ in folding.transforms):
        raise adjoint.refusal(order)
    value = value.detach() + newton_step(anchor, anchor, adjoint)
    for _ in range(1, order):
        value = value + newton_step(inner.point_at(value).r, anchor, adjoint)
    value = value + OrderLimit.apply(anchor, adjoint, order, order)
    return result._replace(z=value, evaluation=evaluation)


def _attempt(
    method: Backward,
    forward: ForwardSolve,
    folding: Folding,
    products: bool,
    inner: Evaluator,
    start: list[Point],
    unrolled: bool,
) -> tuple[Result, Adjoint] | Equation | None:
    """The result, as a constant inside the transforms, and its adjoint system outside them."""
    with _compat.outside_transforms() as inside, _compat.forward_mode(False), torch.no_grad():
        start.append(_detached(folding.fold_point(start.pop())))
        folded = _FoldedEvaluator(inner, start[0].z, folding, inside, products)
        attempt = forward.attempt(folded, start, unrolled, may_merge=inner.layout.batched)
        if attempt is None:
            return None
        if isinstance(attempt, Equation):
            return _converted(attempt, inner.layout, folding.unfold)
        r = attempt.z if folded.kept is None else folded.kept.point.r
        adjoint = Adjoint(method, system_of(attempt, r, forward.strict, None, BackwardReport()))
        verdict, unfold = forward.conclude(attempt), folding.unfold
        iterates = {step: unfold(z) for step, z in attempt.evidence.run.iterates.items()}
        z, trace = unfold(attempt.z.detach()), unfold(verdict.trace.T)
        status, converged, residual, steps = map(unfold, verdict[:4])
    verdict = Verdict(status, converged, residual, steps, trace.T, {})
    return Result(inner, z, verdict, iterates), adjoint


def _detached(point: Point) -> Point:
    return Point(point.z.detach(), point.r.detach(), point.norm, point.scale, point.objective)
