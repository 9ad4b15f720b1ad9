"""Compare a run's cheap gradient with the exact one now and then, and say when it is bad."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from deq._cell.modes import full_precision
from deq._compat import eager_code
from deq._core.advice import Advice, advice, warn
from deq._core.checks import check_int
from deq._core.host import when_true
from deq._core.overrides import overriding
from deq._core.trees import map_tensors, tensors, walk
from deq._request import Request, solve
from deq.backward.implicit import Implicit
from deq.layer import DEQ, sample_rules
from deq.solution import Solution
from deq.solvers.gmres import GMRES
from deq.training._restoring import attributes_restored, restored

COSINE = "gradient_cosine"
USUAL_INTERVAL = 250
"""The command's steps between checks. A check takes about as long as a step."""

# A residual of 1% hardly moves a cosine. The basis just fills its buffer, which grows by doubling.
_EXACT = Implicit(GMRES(max_steps=60, memory=23, tol=1e-2), max_order=1)
_UNSOLVED, _NEARLY_ALL, _STEPS_OF_FALLBACK = 0.1, 0.9, 20

_WRONG_WAY = advice(
    "the gradient points the wrong way: its cosine with the exact one is negative. Try "
    "SHINE(project=True), a few steps of refine=, or Implicit(); deq.diagnose compares them",
    "the-gradient-points-the-wrong-way",
)
_ALWAYS_FALLS_BACK = advice(
    "SHINE's fallback fires on nearly every sample, so the gradient is the Jacobian-free one. Try "
    "SHINE(project=True) with no fallback, or Implicit(); deq.diagnose compares them",
    "the-fallback-always-fires",
)
_NO_REFERENCE = advice(
    "the gradient could not be checked, since the solve for the exact one did not converge. The "
    "cell may be unstable at its fixed point; deq.diagnose gives its spectral radius",
    "the-gradient-could-not-be-checked",
)


class Pass(NamedTuple):
    """A forward pass to differentiate."""

    outputs: Sequence[Tensor]
    seeds: Sequence[Tensor]
    """The gradient by each output."""
    inputs: Sequence[Tensor]


def is_approximate(layer: DEQ) -> bool:
    return not (isinstance(layer.backward, Implicit) or layer.backward.unrolls)


def batches_to_check(batch: tuple[Any, ...], layers: Iterable[DEQ]) -> list[tuple[Any, ...]]:
    """A quarter of `(inputs, target)`, which leaves room for the exact gradient's solve, and then
    all of it, in case the model can't take a part."""
    leaves = [leaf for _, leaf in walk(batch) if leaf is not None]
    sizes = {len(leaf) if isinstance(leaf, Tensor) and leaf.ndim else 0 for leaf in leaves}
    # Integers beside other inputs may index them. Out of range, they would end a run on a GPU.
    inputs = tensors(batch[0])
    may_index = len(inputs) > 1 and any(x.dtype in (torch.int32, torch.int64) for x in inputs)
    has_rows = all(layer.batched and "sample_index" not in sample_rules(layer) for layer in layers)
    if len(sizes) != 1 or (size := sizes.pop()) < 3 or may_index or not has_rows:
        return [batch]
    return [map_tensors(lambda x: x[: max(size // 4, 2)], batch), batch]


class GradientWatch:
    """Knows when a check is due, makes it, and gives each of its warnings once."""

    def __init__(self, every: int | None = None) -> None:
        check_int("check_gradient_every", 0 if every is None else every, 0)
        self.every, self._checked_step = every, -1
        self._fell_back: list[Tensor] = []
        self._told: set[Advice] = set()

    def is_due(self, step: int) -> bool:
        """It says so once for a step, counted from 0, however many batches that has."""
        if not self.every or (step + 1) % self.every or step == self._checked_step:
            return False
        self._checked_step = step
        return True

    def cosine(
        self, module: nn.Module, layers: Iterable[DEQ], *forwards: Callable[[], Pass]
    ) -> Tensor | None:
        """The cosine between the two gradients of the first of `forwards` that works, or `None`.
        `module` and the random streams are left as they were."""
        layers = list(layers)
        for forward in forwards:
            try:
                with warnings.catch_warnings():  # The step itself gives any that matter.
                    warnings.filterwarnings("ignore", category=RuntimeWarning, module="deq")
                    cosine = _compare(module, layers, forward)
                break
            except Exception as error:  # Whatever the user's code raises, a check ends no run.
                cause = f"{type(error).__name__}: {error}".strip().partition("\n")[0].rstrip(".")
        else:
            self.every = None
            message = f"the gradient could not be checked ({cause}), so the checks are now off"
            warn(advice(message, "the-gradient-could-not-be-checked"))
            return None
        if cosine is None or cosine < 0:
            self._tell(_NO_REFERENCE if cosine is None else _WRONG_WAY)
        # It is NaN where half precision has overflowed, which is the loss scaler's business.
        return None if cosine is None or math.isnan(cosine) else torch.tensor(cosine)

    def note_fallback(self, share: Tensor | None) -> None:
        """Take in the share of a batch that fell back. It never waits for the device."""
        if share is None or _ALWAYS_FALLS_BACK in self._told:
            return
        self._fell_back.append(share)
        if len(self._fell_back) >= min(_STEPS_OF_FALLBACK, self.every or math.inf):
            shares, self._fell_back = torch.stack(self._fell_back), []
            tell = partial(self._tell, _ALWAYS_FALLS_BACK)
            when_true(shares.mean() >= _NEARLY_ALL, tell, wait=False)

    def _tell(self, message: Advice) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message)


def _compare(module: nn.Module, layers: list[DEQ], forward: Callable[[], Pass]) -> float | None:
    """The cosine, or `None` if the exact gradient could not be found."""
    own, _ = _gradient(module, layers, forward, exact=False)
    exact, residuals = _gradient(module, layers, forward, exact=True)
    if residuals and torch.cat(residuals).median() > _UNSOLVED:
        return None
    pairs = [(a, b) for a, b in zip(own, exact) if a is not None and b is not None]
    if not pairs:
        raise ValueError("no gradient passes through a layer")

    def dot(first: int, second: int) -> float:
        return sum(float((p[first].double() * p[second].double()).sum()) for p in pairs)

    lengths = math.sqrt(dot(0, 0) * dot(1, 1))
    return dot(0, 1) / lengths if lengths else math.nan


def _gradient(
    module: nn.Module, layers: list[DEQ], forward: Callable[[], Pass], exact: bool
) -> tuple[list[Tensor | None], list[Tensor]]:
    """The gradient by those inputs that lie before a layer, and the residuals of its solves. Any
    method gets the later ones right, so they would only flatter the cosine."""
    solutions: list[Solution] = []

    def solve_for(layer: DEQ, request: Request) -> Solution:
        if exact:  # After short training too, the exact gradient is that of the fixed point.
            solver = request.solver if layer.train_steps is None else layer.solver
            request = replace(request, solver=solver, backward=_EXACT)
        solutions.append(solve(replace(request, strict=False)))
        return solutions[-1]

    device = next(module.parameters(), torch.empty(0)).device
    with ExitStack() as stack:
        stack.enter_context(restored(module, device.type == "cuda"))
        stack.enter_context(attributes_restored(module))
        stack.enter_context(eager_code())
        for layer in layers:
            stack.enter_context(overriding(layer, _solve_by=partial(solve_for, layer)))
        outputs, seeds, inputs = forward()
        reached = _leaves(tensors([solution.value for solution in solutions]))
        wanted = [each for each in inputs if each in reached]
        with full_precision(device):
            found = torch.autograd.grad(outputs, wanted, seeds, allow_unused=True) if wanted else ()
    by_input = {each: _on_host(part) for each, part in zip(wanted, found) if part is not None}
    reports = [solution.report.residual for solution in solutions]
    return list(map(by_input.get, inputs)), [r.reshape(-1).cpu() for r in reports if r is not None]


def _on_host(gradient: Tensor) -> Tensor:
    gradient = gradient.cpu().to_dense()
    return torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else gradient


def _leaves(outputs: list[Tensor]) -> set[Tensor]:
    """The leaves of the autograd graph that `outputs` depend on."""
    pending: list[Any] = [output.grad_fn for output in outputs]
    seen = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")}  # type: ignore[attr-defined]
