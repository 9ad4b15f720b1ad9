"""The autograd Function that gives a solution its gradient.

A solution `z` gets the derivative of `z + A⁻¹ r(z)`, with `z` and `A` held constant. That is a
Newton step, and each further step from the result, with the same `A`, makes one more order of
derivative exact. So higher orders need no knowledge of what the function closes over.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch

from deq._cell.call import full_precision
from deq._core.problems import CellProblem
from deq._core.rows import select
from deq.backward.base import Backward
from deq.backward.system import AdjointSystem
from deq.solution import BackwardReport
from deq.solvers.base import Solver


@dataclass(eq=False)
class _Link:
    """What the nodes of one solve share."""

    method: Backward
    system: AdjointSystem | None

    def solve(self, v: Tensor, transposed: bool = False, outermost: bool = False) -> Tensor:
        if self.system is None:
            raise RuntimeError(
                "Trying to backward through the graph a second time: the solve has already been "
                "freed. Pass retain_graph=True to the first backward call."
            )
        if _functorch.is_legacy_batchedtensor(v) or _functorch.is_batchedtensor(v):
            raise NotImplementedError(
                "a solve takes one incoming gradient at a time; drop vectorize=True, "
                "is_grads_batched=True or vmap"
            )
        system = self.system.transposed() if transposed else self.system
        # A power of two scales exactly, and keeps tiny and huge gradients in range.
        size = v.abs().amax(dim=1, keepdim=True) if v.shape[1] else v.new_ones(len(v), 1)
        scale = torch.where(size > 0, size.log2().floor().exp2(), 1)
        if outermost:
            system.report.products = 0
            guess = system.guess
            guess = None if guess is None else select(guess.isfinite().all(1), guess / scale, 0.0)
            system = dataclasses.replace(system, guess=guess)
        elif not transposed:
            system = dataclasses.replace(system, guess=None, report=BackwardReport())
        with torch.no_grad(), full_precision(v.device):
            u = self.method.adjoint(v / scale, system) * scale
            if outermost:
                system.report.adjoint = system.problem.layout.unflatten(u.detach())
        return u

    def refuse(self) -> RuntimeError:
        order = self.method.order
        return RuntimeError(
            f"{self.method} gives derivatives up to order {order} only; for "
            f"create_graph=True use backward=Implicit(max_order={order + 1}) or Unrolled()"
        )


class _NewtonStep(torch.autograd.Function):
    """Has the value of `z` and the derivative of `z + A⁻¹ r`."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, r: Tensor, link: _Link, level: int) -> Tensor:
        ctx.link, ctx.level = link, level
        ctx.set_materialize_grads(False)
        return z.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor | None) -> tuple[Tensor | None, Tensor | None, None, None]:
        link: _Link = ctx.link
        outermost = ctx.level == link.method.order - 1
        u = None
        if v is not None and torch.is_grad_enabled():
            if link.method.order == 1:
                raise link.refuse()
            u = _Solve.apply(v, link, False, link.method.order - 1, outermost, _anchor(link))
        elif v is not None and ctx.level == 0:
            u = link.solve(v, outermost=True)
        if ctx.level == 0 and not torch._C._autograd._get_current_graph_task_keep_graph():
            link.system = None  # or the history would live as long as the caller's loss
        return (v if ctx.level else None), u, None, None


class _Solve(torch.autograd.Function):
    """The linear solve inside a gradient, which can be differentiated `spare` more times.

    The `anchor` input is the graph that the products use. It makes this node run before that
    graph is freed, and in every pass that asks for a parameter, so that none goes uncounted.
    """

    @staticmethod
    def forward(
        ctx: Any,
        v: Tensor,
        link: _Link,
        transposed: bool,
        spare: int,
        outermost: bool,
        anchor: Tensor,
    ) -> Tensor:
        ctx.link, ctx.transposed, ctx.spare = link, transposed, spare
        return link.solve(v, transposed, outermost)

    @staticmethod
    def backward(ctx: Any, w: Tensor) -> tuple[Tensor | None, ...]:
        link, anchor = ctx.link, _anchor(ctx.link)
        back = None
        if ctx.needs_input_grad[0]:
            back = _Solve.apply(w, link, not ctx.transposed, ctx.spare, False, anchor)
        counter = _Counter.apply(anchor, link, ctx.spare - 1) if torch.is_grad_enabled() else None
        return back, None, None, None, None, counter


class _Counter(torch.autograd.Function):
    """Zeros that raise when they are differentiated more than `spare` times."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, link: _Link, spare: int) -> Tensor:
        ctx.link, ctx.spare = link, spare
        return torch.zeros_like(anchor)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, None, None]:
        if ctx.spare == 0:
            raise ctx.link.refuse()
        if not torch.is_grad_enabled():
            return None, None, None
        return _Counter.apply(_anchor(ctx.link), ctx.link, ctx.spare - 1), None, None


def _anchor(link: _Link) -> Tensor:
    if link.system is None:
        raise RuntimeError("the solve has already been freed; pass retain_graph=True")
    return link.system.r


def attach(
    method: Backward,
    problem: CellProblem,
    z: Tensor,
    solver: Solver,
    state: Any = None,
    guess: Tensor | None = None,
    report: BackwardReport | None = None,
    strict: bool = False,
) -> Tensor:
    """Return the solution `z` with the gradient that `method` gives it."""
    z = problem.tracked(z.detach()) if method.needs_products else z.detach()
    value, r = method.graph(problem, z)
    if not problem.needs_gradient(r):
        return value.detach()
    estimate = state if method.needs_estimate else None
    report = BackwardReport() if report is None else report
    link = _Link(method, AdjointSystem(problem, z, r, solver, estimate, guess, report, strict))
    value = _NewtonStep.apply(value.detach(), r, link, 0)
    for level in range(1, method.order):
        value = _NewtonStep.apply(value, problem.evaluate(value).r, link, level)
    return value
