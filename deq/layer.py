"""The deep equilibrium layer."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from deq._cell.call import SteadyCell
from deq._core.state import Layout, tree_map
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.options import check_int, short_repr
from deq.solution import Solution
from deq.solve import check_pairing, fixed_point
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden


class DEQ(nn.Module):
    """A layer whose output is the fixed point `z = cell(z, x, ...)` (Bai, Kolter and Koltun, 2019).

    Args:
        cell: A module or function of the state and the layer's inputs.
        solver: How to find the fixed point. Default: `Broyden()`.
        backward: How to differentiate it. Default: `Implicit()`.
        batched: Whether axis 0 of the state indexes independent problems.
        strict: Raise `ConvergenceError` unless every sample converges.
        outer_loss: For a solver with `opa_every`, unless it is given with each call.
        eval_steps: The step budget in eval mode. Default: the solver's.
        jitter: In training mode, move the budget by a random number of steps, up to this many
            either way, so that the model can't come to rely on one depth.

    Examples:
        >>> import deq, torch
        >>> layer = deq.DEQ(lambda z, x: z / 2 + x, backward=deq.SHINE())
        >>> layer(torch.ones(2))
        tensor([2., 2.])
    """

    def __init__(
        self,
        cell: Callable[..., Any],
        solver: Solver | None = None,
        backward: Backward | None = None,
        *,
        batched: bool = True,
        strict: bool = False,
        outer_loss: Callable[[Any], Tensor] | None = None,
        eval_steps: int | None = None,
        jitter: int = 0,
    ) -> None:
        super().__init__()
        if not callable(cell):
            raise TypeError(f"cell must be a module or a function, got {type(cell).__name__}")
        self.cell = cell
        self.solver, self.backward = solver or Broyden(), backward or Implicit()
        check_pairing(self.solver, self.backward)
        check_int("jitter", jitter, 0)
        if eval_steps is not None:
            check_int("eval_steps", eval_steps, 0)
        self.batched, self.strict, self.outer_loss = batched, strict, outer_loss
        self.eval_steps, self.jitter = eval_steps, jitter

    def forward(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the fixed point. The arguments are those of `solve`."""
        return self.solve(x, *args, **kwargs).value

    def solve(
        self,
        x: Any,
        *args: Any,
        z0: Any = None,
        outer_loss: Callable[[Any], Tensor] | None = None,
        strict: bool | None = None,
        iterates: Sequence[int] = (),
        first: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> Solution:
        """Solve `z = cell(z, x, *args, **kwargs)` from `z0`, or from zeros shaped like `x`.

        `outer_loss`, `strict` and `iterates` are as in `fixed_point`. `first` holds keywords for
        the cell's first call alone, which may let it take a shortcut at the start.
        """
        return fixed_point(
            self._bound(kwargs, first),
            _zeros_like(x) if z0 is None else z0,
            (x, *args),
            solver=self._budgeted_solver(),
            backward=self.backward,
            batched=self.batched,
            outer_loss=self.outer_loss if outer_loss is None else outer_loss,
            strict=self.strict if strict is None else strict,
            iterates=iterates,
        )

    def unroll(
        self,
        x: Any,
        *args: Any,
        steps: int,
        z0: Any = None,
        first: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> Any:
        """Apply the cell `steps` times, as a weight-tied network with ordinary backpropagation.

        As in a solve, the applications share their dropout mask and normalised weights.
        """
        check_int("steps", steps, 1)
        z = _zeros_like(x) if z0 is None else z0
        device = Layout(z, batched=False).device
        cell = SteadyCell(self._bound(kwargs, first), (x, *args), device, "cell")
        with cell.hold():
            for k in range(steps):
                z = cell(z, record=k == steps - 1)
        return z

    def _bound(self, keywords: dict[str, Any], first: dict[str, Any] | None) -> Callable[..., Any]:
        if not keywords and not first:
            return self.cell
        bound = _WithKeywords(self.cell, keywords, first or {})
        # As a module, it would hide those that a function closes over.
        return bound if isinstance(self.cell, nn.Module) else bound.forward

    def _budgeted_solver(self) -> Solver:
        if not self.training and self.eval_steps is not None:
            return dataclasses.replace(self.solver, max_steps=self.eval_steps)
        if self.training and self.jitter:
            shift = int(torch.randint(-self.jitter, self.jitter + 1, (), device="cpu"))
            return dataclasses.replace(self.solver, max_steps=max(self.solver.max_steps + shift, 1))
        return self.solver

    def extra_repr(self) -> str:
        return f"solver={short_repr(self.solver)}, backward={short_repr(self.backward)}"


class _WithKeywords(nn.Module):
    """A `functools.partial` that still lists the cell's modules."""

    def __init__(
        self, cell: Callable[..., Any], keywords: dict[str, Any], first: dict[str, Any]
    ) -> None:
        super().__init__()
        self.cell, self.keywords, self.first = cell, keywords, first

    def forward(self, *args: Any) -> Any:
        first, self.first = self.first, {}
        return self.cell(*args, **self.keywords, **first)


def _zeros_like(x: Any) -> Any:
    def zeros(leaf: Any) -> Tensor:
        if not isinstance(leaf, Tensor) or not (leaf.is_floating_point() or leaf.is_complex()):
            found = leaf.dtype if isinstance(leaf, Tensor) else type(leaf).__name__
            raise TypeError(f"the state starts as zeros like x, but x holds {found}; pass z0=")
        return torch.zeros_like(leaf)

    return tree_map(zeros, x)
