"""A backward method, bound to the system of one solve."""

from __future__ import annotations

import copy
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from deq import _compat
from deq._cell.modes import full_precision
from deq._core.rows import Operator
from deq.backward._checks import check_inner_solution
from deq.backward.system import AdjointSystem
from deq.solution import BackwardReport

if TYPE_CHECKING:
    from deq.backward.base import Backward

_TILE = 2**20
"""The most numbers in the right-hand sides that are solved at once."""


@dataclass(eq=False)
class Adjoint:
    """What the autograd nodes of one solve share."""

    method: Backward
    held: AdjointSystem | None

    @property
    def system(self) -> AdjointSystem:
        if self.held is None:
            raise RuntimeError(
                "Trying to backward through the graph a second time: the solve has already been "
                "freed. Pass retain_graph=True to the first backward call."
            )
        return self.held

    def solve(self, v: Tensor) -> Tensor:
        """`A⁻ᵀv` for the caller's own gradient, which the solve's report describes."""
        system, method = self.system, self.method
        system.report.products = 0
        with full_precision(v.device), _settings(system):
            u = method._solve(v, system)
            if system.problem.kind != "fixed_point" and (method.needs_products or system.estimate):
                check_inner_solution(u, v, system)
        system.report.adjoint = system.problem.layout.unflatten(u.detach())
        return u

    def solve_each(self, stack: Tensor, transposed: bool) -> Tensor:
        """`A⁻ᵀv` if `transposed`, or else `A⁻¹v`, for each matrix `v` of a stack."""
        system = copy.copy(self.system)
        system.guess, system.report = None, BackwardReport()
        system = system if transposed else system.transposed()
        count = len(stack)
        together = self.method._is_exact and system.estimate is None
        size = max(_TILE // max(stack[0].numel(), 1), 1) if together and count else 1
        results = []
        with full_precision(stack.device), _settings(system):
            for part in stack.split(size) if count else ():
                tiled = system if len(part) == 1 else system._mapped(partial(_tiled, len(part)))
                results.append(self.method._solve(part.flatten(0, 1), tiled).view_as(part))
        return torch.cat(results) if count else stack.clone()

    def refusal(self, order: int) -> RuntimeError:
        return RuntimeError(
            f"{self.method} gives derivatives up to order {order} only; for "
            f"create_graph=True use backward=Implicit(max_order={order + 1}) or Unrolled()"
        )


def _settings(system: AdjointSystem) -> AbstractContextManager[Any]:
    return _compat.compiler_settings() if system.z.requires_grad else nullcontext()


def _tiled(count: int, product: Operator) -> Operator:
    return lambda v: torch.vmap(product)(v.unflatten(0, (count, -1))).flatten(0, 1)
