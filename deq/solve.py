"""The three kinds of solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor

from deq._cell.call import SteadyCell, full_precision
from deq._cell.inference import outside_inference
from deq._core.problems import CellProblem, FixedPointProblem, MinimumProblem, RootProblem
from deq._core.state import Layout
from deq.backward._autograd import attach
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.backward.jacobian_free import JacobianFree
from deq.options import check_int
from deq.solution import BackwardReport, ConvergenceError, Solution
from deq.solvers._loop import Run, iterate
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.lbfgs import LBFGS


def fixed_point(
    f: Callable[..., Any],
    z0: Any,
    args: Sequence[Any] = (),
    *,
    solver: Solver | None = None,
    backward: Backward | None = None,
    batched: bool = True,
    outer_loss: Callable[[Any], Tensor] | None = None,
    strict: bool = False,
    iterates: Sequence[int] = (),
    adjoint0: Any = None,
) -> Solution:
    """Find `z = f(z, *args)`, differentiably in everything that `f` depends on.

    Args:
        f: Returns a state with the structure and shapes of `z0`.
        z0: The start: a tensor, or nested tuples, lists and dicts of tensors.
        args: Further arguments for `f`.
        solver: How to find the solution. Default: `Broyden()`.
        backward: How to differentiate it. Default: `Implicit()`.
        batched: Whether axis 0 of every tensor in the state indexes independent problems.
        outer_loss: `outer_loss(z) -> scalar`, for a solver with `opa_every`. It may be left out
            while gradients are off; the OPA updates are then skipped.
        strict: Raise `ConvergenceError` unless every sample converges, in the backward pass too.
        iterates: Steps whose iterates to return in `Solution.iterates`, each with the
            Jacobian-free gradient, for `correction_loss`.
        adjoint0: A start for the backward solve: an earlier `Solution.report.adjoint`.

    Examples:
        >>> import deq, torch
        >>> x = torch.tensor([1.0, 2.0])
        >>> deq.fixed_point(lambda z, x: z / 2 + x, torch.zeros(2), args=(x,)).value
        tensor([2., 4.])
    """
    return _solve(
        FixedPointProblem, f, z0, args, solver or Broyden(), backward or Implicit(),
        batched, outer_loss, strict, iterates, adjoint0,
    )  # fmt: skip


def root_find(
    g: Callable[..., Any],
    z0: Any,
    args: Sequence[Any] = (),
    *,
    solver: Solver | None = None,
    backward: Backward | None = None,
    batched: bool = True,
    outer_loss: Callable[[Any], Tensor] | None = None,
    strict: bool = False,
    iterates: Sequence[int] = (),
    adjoint0: Any = None,
) -> Solution:
    """Find `g(z, *args) = 0`. The arguments are those of `fixed_point`.

    The first step is `z ∓ g(z)`, so scale `g` to have a Jacobian of order one. Its sign doesn't
    matter: one extra evaluation finds it. `tol` is relative to `‖g(z0)‖`, so give a warm start
    an `atol`.

    Examples:
        >>> import deq, torch
        >>> deq.root_find(lambda z: z * z - 2, torch.ones(1)).value
        tensor([1.4142])
    """
    return _solve(
        RootProblem, g, z0, args, solver or Broyden(), backward or Implicit(),
        batched, outer_loss, strict, iterates, adjoint0,
    )  # fmt: skip


def minimize(
    objective: Callable[..., Tensor],
    z0: Any,
    args: Sequence[Any] = (),
    *,
    solver: Solver | None = None,
    backward: Backward | None = None,
    batched: bool | None = None,
    outer_loss: Callable[[Any], Tensor] | None = None,
    strict: bool = False,
    iterates: Sequence[int] = (),
    adjoint0: Any = None,
) -> Solution:
    """Find the `z` that minimises `objective(z, *args)`. The arguments are those of `fixed_point`.

    The objective returns a scalar for one problem, or one value for each of a batch of problems
    along axis 0 of the state. One extra evaluation reads that off, unless `batched` is given.
    The default solver is `LBFGS()`. `tol` is relative to the gradient at `z0`, so give a warm
    start an `atol`.

    Examples:
        >>> import deq, torch
        >>> penalty = torch.tensor(1.0, requires_grad=True)
        >>> w = deq.minimize(lambda w: (w - 1) ** 2 + penalty * w**2, torch.zeros(())).value
        >>> w.item(), torch.autograd.grad(w, penalty)
        (0.5, (tensor(-0.2500),))
    """
    return _solve(
        MinimumProblem, objective, z0, args, solver or LBFGS(), backward or Implicit(),
        batched, outer_loss, strict, iterates, adjoint0,
    )  # fmt: skip


def check_pairing(solver: Solver, backward: Backward, kind: str = "fixed_point") -> None:
    """Raise unless `solver` and `backward` work together on this kind of problem."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as deq.Broyden(), got {solver!r}")
    if not isinstance(backward, Backward):
        raise TypeError(f"backward must be an instance such as deq.Implicit(), got {backward!r}")
    if kind not in solver.solves:
        example = "LBFGS()" if kind == "minimize" else "Broyden()"
        raise ValueError(f"{type(solver).__name__} is no solver for {kind}; use solver={example}")
    backward.check(solver, kind)


def _solve(*arguments: Any) -> Solution:
    if torch.compiler.is_dynamo_compiling():
        # Tracing the loop would compile it anew for every number of steps.
        return torch.compiler.disable(_solve_eagerly)(*arguments)
    return _solve_eagerly(*arguments)


def _solve_eagerly(
    kind: type[CellProblem],
    f: Callable[..., Any],
    z0: Any,
    args: Sequence[Any],
    solver: Solver,
    backward: Backward,
    batched: bool | None,
    outer_loss: Callable[[Any], Tensor] | None,
    strict: bool,
    iterates: Sequence[int],
    adjoint0: Any,
) -> Solution:
    grad = torch.is_grad_enabled() and not torch.compiler.is_exporting()
    _check_call(kind, args, solver, backward, grad and outer_loss is None, iterates)
    with ExitStack() as stack:
        (z0, args), copies = stack.enter_context(outside_inference((z0, tuple(args))))
        if _checkpointing():
            stack.enter_context(_own_graph())
        device = Layout(z0, batched=False).device
        cell = SteadyCell(f, tuple(args), device, kind.function, copies)
        stack.enter_context(cell.hold())
        stack.enter_context(full_precision(device))
        problem = kind(cell, z0, batched, outer_loss)

        unrolled = grad and backward.unrolls
        with torch.set_grad_enabled(unrolled), nullcontext() if unrolled else _own_graph():
            point = problem.start(z0)
            _check_ranks(cell, solver)
            run = iterate(solver, problem, point, iterates)
            if unrolled:  # a solve that takes no step still has a gradient: zero
                run.z = run.z + 0 * point.r
            del point
        if strict:
            _check_converged(run, solver)
        torch.clear_autocast_cache()  # what was cast without gradients would stay without

        z, report = run.z, BackwardReport()
        if unrolled and not problem.needs_gradient(z):
            z = z.detach()
        if not backward.needs_estimate:
            run.state = None
        if grad and not unrolled:
            guess = None if adjoint0 is None else problem.layout.flatten(adjoint0, "adjoint0")
            z = attach(backward, problem, z, solver, run.state, guess, report, strict)
        elif cell.has_statistics:
            with torch.no_grad():
                problem.evaluate(z, record=True)
        kept = [run.iterates.get(k, run.z) for k in iterates]
        if grad:
            kept = [attach(JacobianFree(), problem, point, solver) for point in kept]
        return Solution(
            # A copy, so that the caller may write into it.
            value=problem.layout.unflatten(z, copy=z.requires_grad),
            converged=problem.per_sample(run.converged),
            residual=problem.per_sample(run.residual),
            steps=problem.per_sample(run.steps),
            evaluations=cell.calls,
            trace=problem.per_sample(run.trace),
            iterates=tuple(map(problem.layout.unflatten, kept)),
            report=report,
        )


def _check_call(
    kind: type[CellProblem],
    args: Sequence[Any],
    solver: Solver,
    backward: Backward,
    lacks_outer_loss: bool,
    iterates: Sequence[int],
) -> None:
    check_pairing(solver, backward, kind.kind)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(x,), got {type(args).__name__}")
    if solver.needs_outer_loss and lacks_outer_loss:
        raise ValueError(
            f"{type(solver).__name__} with opa_every needs outer_loss=, a function from the "
            "state to the loss; pass it, or drop opa_every"
        )
    for step in iterates:
        check_int("each of iterates", step, 1)
    if torch.jit.is_tracing():
        raise NotImplementedError("tracing would fix one input's steps; use torch.export")
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        raise NotImplementedError(
            "a solve supports neither torch.func transforms nor forward-mode differentiation; "
            "use torch.autograd.grad or torch.autograd.functional"
        )


def _check_ranks(cell: SteadyCell, solver: Solver) -> None:
    if cell.synchronises and solver.stops_early and torch.distributed.is_initialized():
        raise ValueError(
            "SyncBatchNorm in the cell would hang ranks that stop after different numbers of "
            "steps; give the solver tol=0, or use GroupNorm"
        )


def _check_converged(run: Run, solver: Solver) -> None:
    failed = int((~run.converged).sum())
    if failed:
        worst = float(run.residual[~run.converged].max())
        advice = (
            "raise max_steps or tol, or try another solver"
            if run.residual.isfinite().all()
            else "the function is not finite at the start, so check its inputs"
        )
        raise ConvergenceError(
            f"{failed} of {len(run.converged)} problems did not converge with {solver} "
            f"(worst residual {worst:.2g}): {advice}"
        )


def _own_graph() -> AbstractContextManager[Any]:
    """Keep what is saved for backward away from the caller's hooks."""
    if _hooks() is None:
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)


def _hooks() -> Any:
    return torch._C._autograd._top_saved_tensors_default_hooks(False)


def _checkpointing() -> bool:
    """Under activation checkpointing, every product with the Jacobian would redo the solve."""
    hooks = _hooks()
    return hooks is not None and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"
