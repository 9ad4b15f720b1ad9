"""A solve under `torch.func` or in forward mode.

The solver and the adjoint system work on plain tensors, with each vmap's axis folded into the
batch, so that they can stop early and write in place. Only the function itself runs inside the
transforms. The derivatives then come from Newton steps, as in `_autograd`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from deq import _compat
from deq._cell.problem import CellProblem
from deq._core.problem import Point
from deq._core.rows import Operator
from deq.backward._adjoint import Adjoint
from deq.backward._autograd import system_of
from deq.backward._higher_order import OrderLimit, newton_step
from deq.solution import BackwardReport
from deq.solvers._forward import ForwardSolve

if TYPE_CHECKING:
    from deq.backward.base import Backward


class Folding:
    """Converts between tensors inside the active transforms and plain ones with a larger batch."""

    def __init__(self) -> None:
        self.transforms = _compat.transforms()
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

    def unfold(self, tensor: Tensor) -> Tensor:
        """The reverse of `fold`, as a constant for every derivative."""
        if self.maps:
            tensor = tensor.unflatten(0, (*(size for _, size in self.maps), -1))
        for level, _ in self.maps:
            tensor = _compat.wrap_for_vmap(tensor, level)
        return tensor


class _FoldedProblem(CellProblem):
    """The `inner` problem, which lives inside the transforms, as a problem on plain tensors."""

    outdated = False
    """Whether the inner problem has since changed its rows."""

    def __init__(
        self,
        inner: CellProblem,
        start: Point,
        folding: Folding,
        inside: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._inner, self._folding, self._inside = inner, folding, inside
        self._start = _detached(self._fold(start))
        super().__init__(inner.cell, self._start.z, True, inner.outer_loss)
        vars(self).update(kind=inner.kind, _noise=inner._noise)
        self.builds_graph = True
        if inner.start_size is not None:
            self.start_size = folding.fold(inner.start_size)

    def _fold(self, point: Point) -> Point:
        parts = (point.z, point.r, point.norm, point.scale, point.objective)
        return Point(*(None if part is None else self._folding.fold(part) for part in parts))  # type: ignore[arg-type]

    def start(self) -> Point:
        return self._start

    def merge(self) -> bool:
        self.outdated = self._inner.merge()
        return False

    def point_at(self, z: Tensor) -> Point:
        wrapped = self._folding.unfold(z)
        with self._inside():
            point = self._inner.point_at(wrapped)
        return dataclasses.replace(self._fold(point), z=z)

    def linearize(self, z: Tensor) -> tuple[Point, Operator]:
        return self.linearize_by_autograd(z)

    def outer_gradient(self, z: Tensor) -> Tensor:
        wrapped = self._folding.unfold(z)
        with self._inside():
            gradient = self._inner.outer_gradient(wrapped)
        return self._folding.fold(gradient)

    def reported(self, point: Point) -> Tensor:
        return self._inner.reported(point)


def solve(method: Backward, forward: ForwardSolve) -> Tensor:
    """Run the forward solve, and return its solution with every derivative that can be asked."""
    inner, folding = forward.problem, Folding()
    differentiable = torch.is_grad_enabled() or folding.derivatives > 0
    found = _solve_folded(method, forward, folding, differentiable)
    if found is None:  # the batch has become one problem, which can't happen twice
        found = _solve_folded(method, forward, folding, differentiable)
    assert found is not None
    z, adjoint = found
    if not differentiable:
        if inner.cell.has_statistics:
            inner.evaluate(z, record=True)
        return z
    value, anchor = forward.build_graph(method.graph, z)
    order = 1
    if method._is_exact:
        plain = torch.is_grad_enabled() and _compat.unwrap_all(anchor).requires_grad
        order = max(folding.derivatives, method.order if plain else 1)
    elif folding.derivatives > 1 and any(kind == "Jvp" for kind, _, _ in folding.transforms):
        raise adjoint.refusal(order)
    value = value.detach() + newton_step(anchor, anchor, adjoint)
    for _ in range(1, order):
        value = value + newton_step(inner.point_at(value).r, anchor, adjoint)
    return value + OrderLimit.apply(anchor, adjoint, order, order)


def _solve_folded(
    method: Backward, forward: ForwardSolve, folding: Folding, differentiable: bool
) -> tuple[Tensor, Adjoint] | None:
    """The solution, as a constant inside the transforms, and its adjoint system outside them."""
    start = forward.problem.start()
    forward.problem.kept = None
    with _compat.outside_transforms() as inside, _compat.forward_mode(False):
        problem = _FoldedProblem(forward.problem, start, folding, inside)
        folded = ForwardSolve(
            problem,
            forward.solver,
            BackwardReport(),
            forward.iterates,
            forward.strict,
            jittered=forward.jittered,
        )
        products = differentiable and method.needs_products
        z = folded.run(problem.tracked if products else None)
        if problem.outdated:
            return None
        with torch.enable_grad():
            r = (problem.kept or problem.point_at(z)).r if products else z
        problem.kept = None
        adjoint = Adjoint(method, system_of(method, folded, z, r))
        forward.outcome = folded.conclude().map(folding.unfold)
        return folding.unfold(z.detach()), adjoint


def _detached(point: Point) -> Point:
    return Point(point.z.detach(), point.r.detach(), point.norm, point.scale, point.objective)
