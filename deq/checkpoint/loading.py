"""From a checkpoint to a model in eval mode."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from deq._core.checks import check_int
from deq._request import check_pairing
from deq.backward.implicit import Implicit
from deq.checkpoint.format import read_checkpoint
from deq.config.build import build_model, configure_layers
from deq.config.recipes import override_solver
from deq.data.images import Preprocess, build_transform
from deq.layer import DEQ
from deq.models.layers import find_layers, set_unrolled_steps
from deq.solvers.base import Solver


class Trained(NamedTuple):
    """A model in eval mode, the transform for its images, and the names of its classes. A run on
    your own data has no transform."""

    model: Any
    transform: Preprocess
    class_names: list[str]


def check_weights(wanted: Mapping[str, Tensor], given: Mapping[str, Tensor]) -> None:
    """Raise, naming the tensors, unless `given` has just the names and shapes of `wanted`."""
    faults = {
        "missing": [name for name in wanted if name not in given],
        "left over": [name for name in given if name not in wanted],
        "wrong shape": [
            f"{name} is {tuple(given[name].shape)}, not {tuple(value.shape)}"
            for name, value in wanted.items()
            if name in given
            and not nn.parameter.is_lazy(value)
            and given[name].shape != value.shape
        ],
    }
    parts = [
        f"{fault}: {', '.join(names[:5])}" + (f" and {len(names) - 5} more" if names[5:] else "")
        for fault, names in faults.items()
        if names
    ]
    if parts:
        raise ValueError(f"the weights don't fit the model ({'; '.join(parts)})")


def load_checkpoint(
    path: str | Path,
    *,
    steps: int | None = None,
    unrolled: bool | None = None,
    solver: Solver | str | None = None,
    ema: bool = True,
    model: nn.Module | None = None,
) -> Trained:
    """Open a checkpoint as a plain module, with its transform and class names.

    Nothing that the file names is imported or called.

    Args:
        path: A checkpoint, or a run's folder for its last one.
        steps: Another step budget.
        unrolled: Apply the cell `steps` times rather than solve. By default that is so for a
            checkpoint from the warm-up, unless `solver` is given.
        solver: Another solver. Spelled as text, it keeps the checkpoint's budget and tolerance.
        ema: Take the averaged weights, if the run kept them.
        model: For a run with `model.class_path`, a new instance of that class. It gets the weights
            and the run's solver.
    """
    options: dict[str, Any] = {"steps": steps, "unrolled": unrolled, "solver": solver, "ema": ema}
    return restore(read_checkpoint(path), model=model, **options)


def restore(
    checkpoint: dict[str, Any],
    *,
    steps: int | None = None,
    unrolled: bool | None = None,
    solver: Solver | str | None = None,
    ema: bool = True,
    model: nn.Module | None = None,
) -> Trained:
    """`load_checkpoint`, for one that has been read."""
    config = checkpoint["config"]
    if model is not None:
        configure_layers(model, config)
    elif "class_path" in config["model"]:
        raise ValueError(
            f"this checkpoint holds a model of the class {config['model']['class_path']}, which "
            "a checkpoint cannot make us import; pass an instance as model=, or on the command "
            "line the run's config.yaml as --config"
        )
    else:
        with torch.random.fork_rng(devices=[]):  # the initial weights are thrown away
            model = build_model(config)
    if steps is not None:
        check_int("steps", steps, 0)
    if unrolled or (unrolled is None and solver is None and checkpoint["unrolled_steps"]):
        depth = checkpoint["unrolled_steps"] or config["deq"]["warmup_depth"]
        set_unrolled_steps(model, depth if steps is None else steps)
    for layer in find_layers(model).values():
        if solver is not None:
            _replace_solver(layer, solver)
        if steps is not None:
            layer.eval_steps = steps
    weights = (ema and checkpoint["ema"]) or checkpoint["state_dict"]
    check_weights(model.state_dict(), weights)
    model.load_state_dict(weights)
    transform: Any = None if config["data"].get("class_path") else build_transform(config)
    return Trained(model.eval(), transform, list(checkpoint["class_names"]))


def _replace_solver(layer: DEQ, solver: Solver | str) -> None:
    layer.solver = (
        override_solver(repr(layer.solver), solver) if isinstance(solver, str) else solver
    )
    layer.eval_steps = None
    if not getattr(layer.solver, "has_estimate", True):
        layer.backward = Implicit()
    check_pairing(layer.solver, layer.backward)
