"""A training step's forward and backward pass, captured as CUDA graphs and replayed.

A graph repeats the kernels that it recorded, on the same memory. Python doesn't run, so whatever
Python decided is frozen. Hence there is one graph for each `key`, and replays are checked against
ordinary, or eager, steps.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from deq._compat import own_parameters
from deq._core.advice import log_warning
from deq._core.host import answers_in_graph
from deq._core.trees import detached, map_tensors, tensors
from deq.options import Option
from deq.training._batches import is_writable, joined, views
from deq.training._restoring import restored

_MOST_GRAPHS = 32
_CHECK_EVERY = 1000
"""Replays between checks, after the first two. The second has another batch than the capture."""
_SETTINGS = (int, float, str, Option)
_TOLERANCE = 0.02
"""Some kernels add up in a different order each time, which shows in half precision."""


class Step(NamedTuple):
    """The part of a training step that is captured."""

    forward: Callable[..., tuple[Tensor, Any]]
    """From the batch to the loss, and to further outputs that need no gradient."""
    figures: Callable[[], dict[str, Tensor]]
    """What is known only after the backward pass."""


class _Unfit(Exception):
    """Says why a step can't be replayed."""


class StepGraphs:
    """Replays the steps of `module`. After any failure it warns, and leaves them all to the caller.

    Attributes:
        failure: Why it has given up, if it has.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module, self._graphs = module, dict[Hashable, "_Graph"]()
        self._latest: _Graph | None = None
        self._pool: Any = None
        self.failure: str | None = None

    def forward(self, step: Step, batch: tuple[Any, ...], key: Hashable) -> Any:
        """The result of `step.forward(*batch)`, or `None` if the caller is to compute it. `key`
        must differ for steps that differ in more than their tensors' values."""
        self._latest = None
        if self.failure is not None:
            return None
        try:
            graph = self._checked_graph(step, batch, (key, _describe(batch), self._settings()))
        except _Unfit as error:
            self.failure, self._graphs = str(error), {}
            log_warning(
                f"deq.cuda_graph is off from here on, since {error}. Training goes on without it",
                "the-cuda-graph-is-off",
            )
            return None
        if graph is None:
            return None
        self._latest = graph
        graph.uses += 1
        return graph.replay(batch), graph.outputs

    def take_figures(self) -> dict[str, Tensor] | None:
        """Those of the step that was replayed, after its backward pass."""
        graph, self._latest = self._latest, None
        return None if graph is None else graph.figures

    def _settings(self) -> Hashable:
        """What a callback may change about the module, which a graph would not follow."""
        state = (*self._module.parameters(), *self._module.buffers())
        values = (value for each in self._module.modules() for value in vars(each).values())
        plain = tuple([value for value in values if isinstance(value, _SETTINGS)])
        return plain, tuple([(tensor.data_ptr(), tensor.requires_grad) for tensor in state])

    def _checked_graph(self, step: Step, batch: tuple[Any, ...], key: Hashable) -> _Graph | None:
        graph, module = self._graphs.get(key), self._module
        if graph is not None and graph.uses > 1 and graph.uses % _CHECK_EVERY:
            return graph
        if graph is None and len(self._graphs) == _MOST_GRAPHS:
            raise _Unfit(
                f"the steps differ in more than {_MOST_GRAPHS} ways, in shapes or settings"
            )
        # A first eager step also lets cuDNN choose its kernels, which it can't do in a capture.
        copy = map_tensors(Tensor.clone, batch)  # A model may write into its input.
        expected = _outcome(module, lambda: step.forward(*copy)[0], step.figures)
        if not all(part.isfinite().all() for part in expected.values()):
            return None  # There is nothing to compare with.
        try:
            if graph is None:
                self._pool = self._pool or torch.cuda.graph_pool_handle()
                with _undone(module):
                    graph = self._graphs[key] = _Graph(module, step, batch, self._pool)
            found = _outcome(module, lambda: graph.replay(batch), dict)
        except _Unfit:
            raise
        except Exception as error:  # CUDA and the user's code can raise anything.
            _end_failed_capture()
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            raise _Unfit(f"the step can't be captured ({type(error).__name__}: {cause})") from None
        for name, value in expected.items():
            if not (found[name] - value).norm() <= _TOLERANCE * value.norm():
                raise _Unfit(f"a replay gave other {name} than the same step without the graph")
        return graph


class _Graph:
    """The two passes of one kind of step. All graphs share their memory, so a replay's outputs
    last only until the next one."""

    def __init__(self, module: nn.Module, step: Step, batch: tuple[Any, ...], pool: Any) -> None:
        self.uses, self._inputs = 0, map_tensors(Tensor.clone, batch)
        self._forward, self._backward = torch.cuda.CUDAGraph(), torch.cuda.CUDAGraph()
        parameters = [p for p in module.parameters() if p.requires_grad]
        # Other threads, such as the data loader's, may go on using CUDA.
        options: dict[str, Any] = {"pool": pool, "capture_error_mode": "thread_local"}
        # After an error in a capture, torch would stay on the capture's stream.
        with torch.cuda.stream(torch.cuda.current_stream()), _aliased(module) as aliases:
            with torch.cuda.graph(self._forward, **options), answers_in_graph() as first:
                loss, outputs = step.forward(*self._inputs)
            self._loss, self.outputs = loss.detach(), detached(outputs)
            self._seed = torch.empty_like(self._loss)
            with torch.cuda.graph(self._backward, **options), answers_in_graph() as second:
                # A parameter that the model also keeps in a list or a closure is used as itself.
                inputs = [each for p in parameters for each in (aliases[p], p)]
                both = _gradients(loss, inputs, self._seed)
                found = {
                    p: a if b is None else b if a is None else a + b
                    for p, a, b in zip(parameters, both[::2], both[1::2])
                }
                self._parameters = [p for p in parameters if found[p] is not None]
                self._gradient = joined([found[p] for p in self._parameters])
                self.figures = step.figures()
        self._answers = first, second

    def replay(self, batch: tuple[Any, ...]) -> Tensor:
        """The loss, whose backward pass is a replay too."""
        with torch.no_grad():
            for static, tensor in zip(tensors(self._inputs), tensors(batch)):
                static.copy_(tensor)
        return _Replay.apply(self, *self._parameters)

    def run_forward(self) -> Tensor:
        self._forward.replay()
        self._answers[0].ask()
        return self._loss.clone()

    def run_backward(self, seed: Tensor) -> list[Tensor]:
        self._seed.copy_(seed)
        self._backward.replay()
        self._answers[1].ask()
        # A copy, since `.grad` takes over this memory and may have to outlast the next replay.
        return views(self._gradient.clone(), self._parameters)


class _Replay(torch.autograd.Function):
    """To autograd a replay is one operation, so accumulation, loss scaling and DDP all work."""

    @staticmethod
    def forward(ctx: Any, graph: _Graph, *parameters: Tensor) -> Tensor:
        ctx.graph = graph
        return graph.run_forward()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.graph.run_backward(seed)


@contextmanager
def _aliased(module: nn.Module) -> Iterator[dict[Tensor, Tensor]]:
    """Replace each parameter by a new one on the same memory. Autograd ties a parameter to the
    stream that it was first used on, and a capture may not involve that stream."""
    aliases: dict[Tensor, Tensor] = {
        p: nn.Parameter(p.detach(), p.requires_grad) for p in module.parameters()
    }
    tables = [(own_parameters(each), dict(own_parameters(each))) for each in module.modules()]
    try:
        for table, originals in tables:
            table.update({name: aliases[p] for name, p in originals.items() if p is not None})
        yield aliases
    finally:
        for table, originals in tables:
            table.update(originals)


def _gradients(loss: Tensor, parameters: list[Any], seed: Tensor | None = None) -> list[Any]:
    with torch.autocast("cuda", enabled=False):
        return list(torch.autograd.grad(loss, parameters, seed, allow_unused=True))


def _outcome(
    module: nn.Module, compute_loss: Callable[[], Tensor], finish: Callable[[], Any]
) -> dict[str, Tensor]:
    """What a step gives, by the name that a warning has for it. The step leaves no trace."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    with _undone(module):
        gradients = _gradients(loss := compute_loss(), parameters)
        finish()
        if any(each is not None and each.is_sparse for each in gradients):
            raise _Unfit("the model has sparse gradients")
        dense = [torch.zeros_like(p) if g is None else g for p, g in zip(parameters, gradients)]
        # Constant buffers, such as attention masks, may hold infinities.
        buffers = [b.nan_to_num(0, 0, 0) for b in module.buffers() if is_writable(b)]
        buffers = [b for b in buffers if b.is_floating_point()]
        found = {"losses": [loss], "gradients": dense, "running statistics": buffers}
        return {name: joined(parts).detach().float() for name, parts in found.items() if parts}


@contextmanager
def _undone(module: nn.Module) -> Iterator[None]:
    """Put the buffers and the random streams back afterwards. It refuses a step that changes them
    in a way that no replay would repeat."""
    places = [(m, name, b) for m in module.modules() for name, b in m.named_buffers(recurse=False)]
    seen = _host_streams()
    with restored(module, on_gpu=True):
        yield
        if _host_streams() != seen:
            raise _Unfit("the step draws random numbers on the CPU, which a graph would freeze")
        for owner, name, buffer in places:
            if getattr(owner, name) is not buffer:
                raise _Unfit(f"{type(owner).__name__} replaces its buffer {name} in each step")


def _host_streams() -> tuple[Any, ...]:
    numpy: Any = np.random.get_state()
    return torch.get_rng_state().tolist(), numpy[1].tolist(), numpy[2:], random.getstate()


def _end_failed_capture() -> None:
    """CUDA's generator stays in capture mode, and refuses to draw, until a capture succeeds."""
    with suppress(Exception), torch.cuda.graph(torch.cuda.CUDAGraph()):
        torch.zeros(1, device="cuda")


def _describe(value: Any) -> Hashable:
    """All about a batch that a graph depends on."""
    if isinstance(value, Tensor) and value.is_cuda and not value.requires_grad:
        return value.shape, value.dtype
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, dict):
        return tuple((key, _describe(item)) for key, item in value.items())
    if isinstance(value, int | float | str | None):
        return value
    raise _Unfit(f"the batch holds a {type(value).__name__} that is not plain data on the GPU")
