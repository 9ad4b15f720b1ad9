"""Whether a layer's training step is the same sequence of kernels every time."""

from __future__ import annotations

from torch import nn

from deq.backward.implicit import Implicit
from deq.config.schema import Config
from deq.layer import DEQ, sample_rules
from deq.models.layers import find_layers
from deq.options import short_repr
from deq.solvers.base import Solver


def why_steps_vary(layer: DEQ, config: Config) -> str | None:
    """The setting by which the layer decides for itself how long to go on, with the cure."""
    has_budget = config.deq.train_steps is not None
    if layer.jitter:
        return "deq.jitter; use deq.train_steps, which draws the steps outside the layer"
    if not has_budget and isinstance(layer.train_steps, tuple | list):
        return "a layer that draws its own train_steps; give the range as deq.train_steps"
    if not has_budget and layer.train_steps is None:
        if layer.solver.stops_early:
            return f"the tolerance of {short_repr(layer.solver)}; set tol=0, or deq.train_steps"
        if layer.strict:
            return "a layer with strict=True"
    if rules := {"halt", "sample_index"} & sample_rules(layer):
        return f"a layer with {min(rules)}="
    backward = layer.backward
    linear = backward.solver if isinstance(backward, Implicit) else getattr(backward, "refine", 0)
    if isinstance(linear, Solver) and linear.stops_early:
        return (
            f"the tolerance of the backward method {type(backward).__name__}; give its solver "
            "tol=0, as in Implicit(Broyden(max_steps=20, tol=0))"
        )
    return None


def check_cuda_graph(model: nn.Module, config: Config, cuda: bool, world: int) -> None:
    """Raise for the settings that `deq.cuda_graph` is known not to work with."""
    if not cuda:
        raise ValueError("deq.cuda_graph needs a GPU; to run here, pass --deq.cuda_graph=false")
    causes = [why_steps_vary(layer, config) for layer in find_layers(model).values()]
    if config.trainer.sync_batchnorm and world > 1:
        causes.append("trainer.sync_batchnorm")
    if config.deq.rounds > 1 or config.deq.start_noise:
        causes.append("deq.rounds or deq.start_noise")
    if config.deq.compile:
        causes.append("deq.compile; choose one of them")
    if cause := next(filter(None, causes), None):
        raise ValueError(f"deq.cuda_graph can't be used with {cause}")
