"""The outer loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq._cell.modes import refuse_inference
from deq._core.checks import check_int
from deq._core.state import Layout
from deq._core.trees import tree_map, walk
from deq._request import check_pairing
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.bilevel.hoag import HOAG, AdaptiveDescent
from deq.solution import ConvergenceError, Solution
from deq.solve import minimize
from deq.solvers.base import Solver
from deq.solvers.cg import CG
from deq.solvers.lbfgs import LBFGS
from deq.solvers.momentum import GradientDescent


class Record(NamedTuple):
    """One evaluation of the outer loss. `seconds` counts from the start, callbacks left out."""

    step: int
    seconds: float
    loss: float
    evaluations: int
    products: int
    residual: float
    converged: bool


@dataclass
class History:
    """What `optimize` did.

    Attributes:
        records: One for each evaluation of the outer loss.
        value: The inner solution at the final hyperparameters.
        best: The record with the lowest loss.
        best_hyperparameters: A copy of the hyperparameters there.
        best_value: The inner solution there.
    """

    records: list[Record] = field(default_factory=list, repr=False)
    value: Any = field(default=None, repr=False)
    best: Record | None = None
    best_hyperparameters: Any = None
    best_value: Any = field(default=None, repr=False)

    @property
    def loss(self) -> list[float]:
        """The outer loss of each record."""
        return [record.loss for record in self.records]

    @property
    def seconds(self) -> list[float]:
        """The time of each record."""
        return [record.seconds for record in self.records]


def optimize(
    inner: Callable[[Any, Any], Tensor],
    outer: Callable[[Any, Any], Tensor],
    w0: Any,
    hyperparameters: Any,
    *,
    optimizer: torch.optim.Optimizer | HOAG | None = None,
    steps: int = 50,
    solver: Solver | None = None,
    backward: Backward | None = None,
    bounds: Any = None,
    warm_start: bool = True,
    progress: bool = True,
    callback: Callable[[History], bool | None] | None = None,
) -> History:
    """Minimise `outer(w, θ)` over the hyperparameters `θ`, where `w` minimises `inner(w, θ)`.

    Args:
        inner: The inner objective, as for `deq.minimize`.
        outer: Returns the scalar to minimise.
        w0: Where the first inner solve starts.
        hyperparameters: A tensor, nested tensors or `module.parameters()`. They change in place.
        optimizer: A torch optimiser over those tensors, or `HOAG()`, the default. HOAG sets the
            tolerances of `solver` and of `Implicit`'s solver. With a torch optimiser, the solver's
            `tol` is relative to the gradient at `w0`.
        steps: The number of outer steps.
        solver: Default: `LBFGS()`.
        backward: Default: `Implicit()`, by conjugate gradients.
        bounds: `(low, high)` for every hyperparameter, where `None` is no bound, or a dict of such
            pairs for a dict of hyperparameters.
        warm_start: Start each inner solve and each linear solve from the one before. It is
            ignored with `Unrolled`, whose gradient needs the whole way from `w0`.
        progress: Show a progress bar on a terminal, if tqdm is installed.
        callback: Called with the history after each step. Returning `True` stops the loop.

    Examples:
        >>> import deq, torch
        >>> theta = torch.zeros(())
        >>> history = deq.bilevel.optimize(
        ...     lambda w, theta: (w - theta) ** 2, lambda w, theta: (w - 3) ** 2,
        ...     torch.zeros(()), theta, bounds=(None, 2.0), steps=5,
        ... )
        >>> theta.item(), round(history.loss[-1], 3)
        (2.0, 1.0)
    """
    refuse_inference("optimize")
    check_int("steps", steps, 0)
    if isinstance(hyperparameters, Iterator):
        hyperparameters = list(hyperparameters)
    solver, backward = solver or LBFGS(), backward or Implicit(max_order=1)
    check_pairing(solver, backward, "minimize")
    Layout(hyperparameters, batched=False, name="hyperparameters")
    limits = _limits(hyperparameters, bounds)
    parameters = [parameter.requires_grad_() for parameter, _ in limits]
    if not all(parameter.is_leaf for parameter in parameters):
        raise ValueError("hyperparameters must be leaf tensors, not results of a computation")
    optimizer = optimizer or HOAG()
    stepper = AdaptiveDescent(optimizer, parameters) if isinstance(optimizer, HOAG) else optimizer
    if not isinstance(stepper, AdaptiveDescent):
        owned = {id(p) for group in stepper.param_groups for p in group["params"]}
        if not owned >= set(map(id, parameters)):
            raise ValueError("optimizer must have been made with the tensors in hyperparameters")
    state = _Outer(inner, outer, w0, hyperparameters, solver, backward, limits, warm_start)

    bar = _progress_bar(steps + 1) if progress else None
    for state.step in range(steps + 1):
        if isinstance(stepper, AdaptiveDescent):
            state.tolerance = stepper.tolerance = stepper.settings.tolerance_at(
                state.step, state.dtype
            )
        if state.step == steps:
            state.evaluate(differentiate=False)
        else:
            stepper.step(state.evaluate)  # type: ignore[arg-type]
            state.project()
        if bar is not None:
            bar.set_postfix(loss=state.history.records[-1].loss, refresh=False)
            bar.update()
        paused = perf_counter()
        if callback is not None and callback(state.history):
            state.restore(state.evaluated)  # so that they match history.value
            break
        state.started += perf_counter() - paused
    if bar is not None:
        bar.close()
    return state.history


def _progress_bar(total: int) -> Any:
    """A bar, or `None` without tqdm, since this package runs where torch alone is installed."""
    try:
        from tqdm.auto import tqdm
    except ImportError:
        return None
    return tqdm(total=total, desc="Outer steps", disable=None, leave=False)


def _limits(hyperparameters: Any, bounds: Any) -> list[tuple[Tensor, Any]]:
    if isinstance(bounds, Mapping):
        if not isinstance(hyperparameters, Mapping) or not bounds.keys() <= hyperparameters.keys():
            raise ValueError(f"bounds names {list(bounds)}, which are not all hyperparameters")
        parts = (_limits(part, bounds.get(name)) for name, part in hyperparameters.items())
        return [limit for part in parts for limit in part]
    if bounds is not None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"bounds must be (low, high), got {bounds!r}")
        low, high = (sign * torch.inf if b is None else b for sign, b in zip((-1, 1), bounds))
        bounds = (
            torch.as_tensor(low, dtype=torch.float64),
            torch.as_tensor(high, dtype=torch.float64),
        )
        if (bounds[0] > bounds[1]).any():
            raise ValueError(f"bounds must have low ≤ high, got {low} and {high}")
    return [(leaf, bounds) for _, leaf in walk(hyperparameters)]


@dataclass
class _Outer:
    """The outer loss as a function of the hyperparameters, with its warm starts."""

    inner: Callable[[Any, Any], Tensor]
    outer: Callable[[Any, Any], Tensor]
    w: Any
    theta: Any
    solver: Solver
    backward: Backward
    limits: list[tuple[Tensor, Any]]
    warm_start: bool

    def __post_init__(self) -> None:
        self.started, self.history, self.step = perf_counter(), History(), 0
        self.dtype = Layout(self.w, batched=False, name="w0").dtype
        self.tolerance: float | None = None
        self.evaluated: Any = None
        self._adjoint: Any = None
        self._batched: bool | None = None
        self._probes = 0
        self.project()
        self._scale = self._gradient_norm()

    @torch.no_grad()
    def project(self) -> None:
        for parameter, bounds in self.limits:
            if bounds is not None:
                parameter.clamp_(*(bound.to(parameter) for bound in bounds))

    @torch.no_grad()
    def restore(self, values: Any) -> None:
        for (parameter, _), (_, value) in zip(self.limits, walk(values)):
            parameter.copy_(value)

    @torch.no_grad()
    def _gradient_norm(self) -> float:
        solution = self._minimize(GradientDescent(max_steps=0, step_size=1), Implicit())
        self._batched = solution.residual.ndim == 1
        self._probes += solution.evaluations
        return float(solution.residual.mean().nan_to_num(0, 0))

    def _minimize(self, solver: Solver, backward: Backward) -> Solution:
        return minimize(
            self.inner,
            self.w,
            (self.theta,),
            solver=solver,
            backward=backward,
            batched=self._batched,
            outer_loss=lambda w: self.outer(w, self.theta),
            adjoint0=self._adjoint,
        )

    def _methods(self) -> tuple[Solver, Backward]:
        solver, backward = self.solver, self.backward
        tol = solver.tolerance(self.dtype) if self.tolerance is None else self.tolerance
        if isinstance(backward, Implicit) and self.tolerance is not None:
            linear = backward.solver or CG(max_steps=max(solver.max_steps, 200))
            backward = Implicit(dataclasses.replace(linear, tol=tol), max_order=1)
        elif isinstance(backward, Implicit) and backward.solver is None and solver.stops_early:
            backward = Implicit(CG(max_steps=max(solver.max_steps, 200), tol=tol), max_order=1)
        if not (solver.stops_early and self._scale):
            return solver, backward
        # Relative to a warm start, the tolerance would tighten as the outer steps shrink.
        atol = solver.atol + tol * self._scale
        if backward.needs_estimate and self.step:
            # A solve that stops at once leaves no estimate to reuse.
            atol = min(atol, 0.1 * self._gradient_norm()) or atol
        return dataclasses.replace(solver, tol=0, atol=atol), backward

    def evaluate(self, differentiate: bool = True) -> Tensor:
        self.project()
        with torch.set_grad_enabled(differentiate):
            solution = self._minimize(*self._methods())
            loss = self.outer(solution.value, self.theta)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError("outer must return a scalar tensor")
        finite = bool(loss.isfinite())
        if differentiate and finite:
            if not loss.requires_grad:
                raise ValueError("neither inner nor outer depends on the hyperparameters")
            parameters = [parameter for parameter, _ in self.limits]
            for parameter, gradient in zip(
                parameters, torch.autograd.grad(loss, parameters, allow_unused=True)
            ):
                parameter.grad = gradient
                finite = finite and (gradient is None or bool(gradient.isfinite().all()))
        if finite:
            self._record(solution, float(loss.detach()))
            return loss.detach()
        if self.history.best is not None and self.tolerance is not None and differentiate:
            return torch.tensor(torch.inf)  # HOAG takes the step back
        if self.history.best is not None:
            self.restore(self.history.best_hyperparameters)
        raise ConvergenceError(
            f"the outer loss or its gradient is not finite at step {self.step}, and the "
            "hyperparameters are back at their best; check that the inner problem has a minimum, "
            "or set bounds or a smaller step"
        )

    def _record(self, solution: Solution, loss: float) -> None:
        history = self.history
        history.value = tree_map(Tensor.detach, solution.value)
        self.evaluated = tree_map(lambda parameter: parameter.detach().clone(), self.theta)
        if self.warm_start and not self.backward.unrolls:
            self.w, self._adjoint = history.value, solution.report.adjoint
        record = Record(
            self.step,
            perf_counter() - self.started,
            loss,
            solution.evaluations + self._probes,
            solution.report.products,
            float(solution.residual.max()),
            bool(solution.converged.all()),
        )
        history.records.append(record)
        self._probes = 0
        if history.best is None or loss < history.best.loss:
            history.best, history.best_value = record, history.value
            history.best_hyperparameters = self.evaluated
