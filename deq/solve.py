"""The three kinds of solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deq._cell.equations import FixedPoint, Minimum, Root
from deq._core.grouping import without_nan_padding
from deq._request import Request, solve
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.solution import Solution
from deq.solvers._default_root import NewtonAndBroyden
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
    sample_index: Any = None,
    mask: Any = None,
    halt: Callable[[Any, int], Any] | None = None,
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
            while gradients are off, and the solver then skips the updates that need it.
        strict: Raise `ConvergenceError` unless every sample converges, in the backward pass too.
        iterates: Steps whose iterates to return in `Solution.iterates`, each with the
            Jacobian-free gradient, for `correction_loss`.
        adjoint0: A start for the backward solve: an earlier `Solution.report.adjoint`.
        sample_index: For a batch of graphs, an integer for each entry on axis 0 of the state, as
            in PyG's `batch`. Entries with the same number are one sample, which is solved as it
            would be alone. Samples are numbered from 0.
        mask: For padded samples, booleans over the leading axes of the state, true where an entry
            is real. Padding counts in no norm and no product, and keeps its value in `z0`. For a
            state of several tensors, this and `sample_index` may have one tensor for each.
        halt: `halt(z, step)` is called after each step, and returns a boolean for each sample.
            Those samples stop at `z`, with `Status.HALTED`.

    Examples:
        >>> import deq, torch
        >>> x = torch.tensor([1.0, 2.0])
        >>> deq.fixed_point(lambda z, x: z / 2 + x, torch.zeros(2), args=(x,)).value
        tensor([2., 4.])
    """
    request = Request(
        FixedPoint,
        f,
        z0,
        _clean(args, mask),
        solver or Broyden(),
        backward or Implicit(),
        batched=batched,
        outer_loss=outer_loss,
        strict=strict,
        iterates=iterates,
        adjoint0=adjoint0,
        sample_index=sample_index,
        mask=mask,
        halt=halt,
    )
    return solve(request)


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
    sample_index: Any = None,
    mask: Any = None,
) -> Solution:
    """Find `g(z, *args) = 0`. The arguments are those of `fixed_point`.

    The default solver tries `Newton()` and `Broyden()` in turn, Newton first if a sample has at
    most 16 unknowns. It is `Broyden()` alone with `SHINE` or `Unrolled`, and under `torch.compile`.
    Only Newton is indifferent to the scale of `g`; the other solvers want a Jacobian of order one.
    `tol` is relative to `‖g(z0)‖`, so an `atol` lets a warm start stop sooner.

    Examples:
        >>> import deq, torch
        >>> deq.root_find(lambda z: z * z - 2, torch.ones(1)).value
        tensor([1.4142])
    """
    request = Request(
        Root,
        g,
        z0,
        _clean(args, mask),
        solver or _root_solver(backward),
        backward or Implicit(),
        batched=batched,
        outer_loss=outer_loss,
        strict=strict,
        iterates=iterates,
        adjoint0=adjoint0,
        sample_index=sample_index,
        mask=mask,
    )
    return solve(request)


def _clean(args: Any, mask: Any) -> Any:
    if mask is None or not isinstance(args, (tuple, list)):
        return args
    return [without_nan_padding(arg, mask) for arg in args]


def _root_solver(backward: Backward | None) -> Solver:
    follows_solver = isinstance(backward, Backward) and (
        backward.needs_estimate or backward.unrolls
    )
    return Broyden() if follows_solver or torch.compiler.is_compiling() else NewtonAndBroyden()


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
    sample_index: Any = None,
    mask: Any = None,
) -> Solution:
    """Find the `z` that minimises `objective(z, *args)`. The arguments are those of `fixed_point`.

    The objective returns a scalar for one problem, or one value for each of a batch of problems
    along axis 0 of the state. One extra evaluation reads that off, unless `batched` is given.
    The default solver is `LBFGS()`. `tol` is relative to the gradient at `z0`, so an `atol` lets a
    warm start stop sooner.

    Examples:
        >>> import deq, torch
        >>> penalty = torch.tensor(1.0, requires_grad=True)
        >>> w = deq.minimize(lambda w: (w - 1) ** 2 + penalty * w**2, torch.zeros(())).value
        >>> w.item(), torch.autograd.grad(w, penalty)
        (0.5, (tensor(-0.2500),))
    """
    request = Request(
        Minimum,
        objective,
        z0,
        _clean(args, mask),
        solver or LBFGS(),
        backward or Implicit(),
        batched=batched,
        outer_loss=outer_loss,
        strict=strict,
        iterates=iterates,
        adjoint0=adjoint0,
        sample_index=sample_index,
        mask=mask,
    )
    return solve(request)
