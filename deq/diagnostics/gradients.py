"""Measure what each solver and each cheap gradient is worth on a given model."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from time import perf_counter
from typing import Any

import torch
from torch import Tensor, nn

from deq._cell.modes import refuse_inference
from deq._core.checks import check_int
from deq._core.trees import walk
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.backward.jacobian_free import JacobianFree
from deq.backward.phantom import Phantom
from deq.backward.shine import SHINE
from deq.backward.system import AdjointSystem
from deq.diagnostics.budget import accuracy_by_budget
from deq.diagnostics.report import Diagnosis, MethodResult
from deq.diagnostics.spectrum import radius_from_products
from deq.layer import DEQ
from deq.solution import Solution, Status
from deq.solvers.adjoint_broyden import AdjointBroyden
from deq.solvers.anderson import Anderson
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.gmres import GMRES
from deq.solvers.picard import Picard

Method = Backward | tuple[Solver, Backward]


def usual_methods(solver: Solver) -> list[Backward]:
    """The backward methods to compare after `solver`."""
    methods = [
        JacobianFree(),
        SHINE(),
        SHINE(fallback=1.8),
        SHINE(project=True),
        *(method for k in (3, 8) for method in (JacobianFree(k), SHINE(fallback=1.8, refine=k))),
        SHINE(fallback=1.8, refine=GMRES(max_steps=7, tol=0)),
        Phantom(),
        Implicit(Broyden(max_steps=20, tol=0), max_order=1),
    ]
    return [method for method in methods if _can_follow(method, solver)]


def _can_follow(method: Backward, solver: Solver) -> bool:
    try:
        method.check(solver, "fixed_point")
    except ValueError:
        return False
    return True


@dataclasses.dataclass(frozen=True)
class _RadiusProbe(Backward, abstract=True):
    """A backward method that measures the spectral radius from the products it is offered."""

    radii: list[Tensor]

    def adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        radii = radius_from_products(system.apply_transposed, v, system.space)
        self.radii.append(system.problem.per_sample(radii))
        return v


def diagnose(
    model: nn.Module,
    batches: Iterable[Any],
    loss: Callable[[nn.Module, Any], Tensor],
    *,
    methods: Sequence[Method] | None = None,
    layer: DEQ | None = None,
    reference_steps: int = 150,
    accuracy: Callable[[nn.Module, Any], Tensor] | None = None,
    accuracy_batches: Iterable[Any] | None = None,
) -> Diagnosis:
    """Compare solvers by their residual, and backward methods with the exact gradient.

    The gradient is that of all the parameters that the layer's output depends on; the later ones
    are exact with any method. The model runs in the mode it is in, with the same dropout masks
    for every method, and is left as it was.

    Args:
        model: Any module that contains a `DEQ`.
        batches: A few real batches.
        loss: `loss(model, batch)` runs the model and returns a scalar.
        methods: Backward methods, or `(solver, backward)` pairs, to use instead of the usual set.
        layer: The layer to examine, if the model has several.
        reference_steps: The most GMRES steps for the exact gradient, which aims at 1e-4.
        accuracy: `accuracy(model, batch)` returns a score between 0 and 1 for each sample, such
            as whether it is right. Its mean is measured at several budgets, to recommend one.
        accuracy_batches: Other batches for that, since it needs many more samples.

    Examples:
        >>> import deq, torch
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 4), deq.DEQ(lambda z, x: z / 2 + x))
        >>> found = deq.diagnose(model, [torch.randn(8, 4)], lambda m, x: m(x).square().mean())
        >>> round(found.spectral_radius.max().item(), 3), found.reference_converged
        (0.5, True)
    """
    refuse_inference("diagnose")
    check_int("reference_steps", reference_steps, 1)
    layer = layer or _only_layer(model)
    own = layer.solver
    if not layer.training and layer.eval_steps is not None:
        own = dataclasses.replace(own, max_steps=layer.eval_steps)
    methods = usual_methods(own) if methods is None else methods
    pairs = [method if isinstance(method, tuple) else (own, method) for method in methods]
    exact = Implicit(GMRES(max_steps=reference_steps, memory=reference_steps, tol=1e-4), 1)
    longer = dataclasses.replace(own, max_steps=2 * own.max_steps, tol=0)
    results = [MethodResult(None if solver == own else solver, method) for solver, method in pairs]
    solvers: list[Solver] = [
        kind(max_steps=longer.max_steps, tol=0) for kind in (Broyden, Anderson, Picard)
    ]
    solvers.append(AdjointBroyden(max_steps=own.max_steps, tol=0))
    curves: dict[Solver, list[Tensor]] = {solver: [] for solver in solvers}
    radii: list[Tensor] = []
    residuals, stability = [], []
    seen, budgets, failures = [], [], 0

    with _borrowed(model, layer) as solutions:
        for seed, batch in enumerate(batches):
            seen.append(batch)
            probe = _Probe(model, layer, solutions, lambda batch=batch: loss(model, batch), seed)  # type: ignore[misc]
            reference, _ = probe.gradient(own, exact)
            residuals += [solution.report.residual for solution in solutions]
            status = _joined([solution.status for solution in solutions])
            failures += int(((status == Status.DIVERGED) | (status == Status.NONFINITE)).sum())
            probe.gradient(own, _RadiusProbe(radii))
            stability.append(_cosine(probe.gradient(longer, exact)[0], reference))
            for result, (solver, method) in zip(results, pairs):
                gradient, seconds = probe.gradient(solver, method)
                result.cosines.append(_cosine(gradient, reference))
                result.norm_ratios.append(float(gradient.norm() / reference.norm()))
                result.seconds.append(seconds)
                extra = method.steps - 1 if isinstance(method, Phantom) else 0
                result.products = max(result.products, extra + solutions[0].report.products)
            for solver, curve in curves.items():
                with torch.no_grad():
                    probe.run(solver, JacobianFree())
                curve += [s.trace.reshape(len(s.trace), -1) for s in solutions]
        if accuracy is not None and seen:
            scored = seen if accuracy_batches is None else list(accuracy_batches)
            budgets = accuracy_by_budget(layer, own, scored, partial(accuracy, model), solutions)
    if not radii:
        raise ValueError("batches is empty")
    return Diagnosis(
        budget=own.max_steps,
        residuals={type(s).__name__: _curve(s, traces) for s, traces in curves.items()},
        methods=results,
        spectral_radius=_joined(radii),
        reference_residual=_joined(residuals),
        reference_stability=stability,
        budgets=budgets,
        failures=failures,
    )


def _only_layer(model: nn.Module) -> DEQ:
    layers = [module for module in model.modules() if isinstance(module, DEQ)]
    if len(layers) != 1:
        raise ValueError(f"model has {len(layers)} DEQ layers; it needs one, or layer= to choose")
    return layers[0]


@contextmanager
def _borrowed(model: nn.Module, layer: DEQ) -> Iterator[list[Solution]]:
    """Record the layer's solves, and put everything back afterwards."""
    solutions: list[Solution] = []
    names = ("solver", "backward", "strict", "eval_steps", "train_steps", "jitter")
    settings = {name: getattr(layer, name) for name in names}
    buffers = [(buffer, buffer.clone()) for buffer in model.buffers()]

    layer.strict, layer.eval_steps, layer.train_steps, layer.jitter = False, None, None, 0
    try:
        with (
            layer.register_solution_hook(lambda _, solution: solutions.append(solution)),
            torch.random.fork_rng(devices={p.device for p in model.parameters() if p.is_cuda}),
            warnings.catch_warnings(),
        ):
            # Trying methods that may fail is the point, and the report says which did.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="deq")
            yield solutions
    finally:
        for name, value in settings.items():
            setattr(layer, name, value)
        with torch.no_grad():
            for buffer, saved in buffers:
                buffer.copy_(saved)


@dataclasses.dataclass
class _Probe:
    """One batch, run again and again with other methods."""

    model: nn.Module
    layer: DEQ
    solutions: list[Solution]
    loss: Callable[[], Tensor]
    seed: int
    parameters: list[Tensor] = dataclasses.field(default_factory=list)

    def run(self, solver: Solver, backward: Backward) -> Tensor:
        self.layer.solver, self.layer.backward = solver, backward
        self.solutions.clear()
        torch.manual_seed(self.seed)
        loss = self.loss()
        if not self.solutions:
            raise ValueError("loss did not make the DEQ layer solve")
        return loss

    @torch.enable_grad()
    def gradient(self, solver: Solver, backward: Backward) -> tuple[Tensor, float]:
        """The gradient as one vector, and the seconds that the backward pass took."""
        self.parameters = self.parameters or self._upstream(solver)
        loss = self.run(solver, backward)
        loss.item()  # wait for the forward pass
        start = perf_counter()
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        parts[0].sum().item()
        seconds = perf_counter() - start
        return torch.cat([part.flatten().double() for part in parts]), seconds

    def _upstream(self, solver: Solver) -> list[Tensor]:
        self.run(dataclasses.replace(solver, max_steps=0), JacobianFree())
        total = sum(z.sum().real for solution in self.solutions for _, z in walk(solution.value))
        trainable = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        if not isinstance(total, Tensor) or not total.requires_grad or not trainable:
            raise ValueError("the layer's output depends on no trainable parameter of model")
        gradients = torch.autograd.grad(total, trainable, allow_unused=True)
        return [p for p, gradient in zip(trainable, gradients) if gradient is not None]


def _cosine(a: Tensor, b: Tensor) -> float:
    return float(a @ b / (a.norm() * b.norm()))


def _joined(parts: Sequence[Tensor | None]) -> Tensor:
    return torch.cat([part.detach().reshape(-1).cpu() for part in parts if part is not None])


def _curve(solver: Solver, traces: list[Tensor]) -> tuple[list[int], list[float]]:
    """The median of the best residual so far, against evaluations and products together."""
    best = torch.cat(traces, dim=1).nan_to_num(torch.inf).cummin(dim=0).values.median(dim=1).values
    cost = 2 if isinstance(solver, AdjointBroyden) else 1
    return [1 + cost * k for k in range(len(best))], best.tolist()
