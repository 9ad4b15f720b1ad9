"""From a checkpoint to a model in eval mode."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deq.backward.implicit import Implicit
from deq.checkpoint.format import read_checkpoint
from deq.config.build import build_model
from deq.config.recipes import override_solver
from deq.data.images import Preprocess, build_transform
from deq.models.mdeq import MDEQ
from deq.solvers.base import Solver


class Trained(NamedTuple):
    """A model in eval mode, the transform for its images, and the names of its classes."""

    model: MDEQ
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
            if name in given and given[name].shape != value.shape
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
    """
    return restore(read_checkpoint(path), steps=steps, unrolled=unrolled, solver=solver, ema=ema)


def restore(
    checkpoint: dict[str, Any],
    *,
    steps: int | None = None,
    unrolled: bool | None = None,
    solver: Solver | str | None = None,
    ema: bool = True,
) -> Trained:
    """`load_checkpoint`, for one that has been read."""
    config = checkpoint["config"]
    overrides: dict[str, Any] = {}
    if unrolled or (unrolled is None and solver is None and checkpoint["unrolled_steps"]):
        depth = checkpoint["unrolled_steps"] or config["deq"]["warmup_depth"]
        overrides["unrolled_steps"] = depth if steps is None else steps
    if solver is not None:
        if isinstance(solver, str):
            solver = override_solver(config["solver"], solver)
        assert isinstance(solver, Solver)
        overrides |= {"solver": solver, "eval_steps": None}
        if not solver.has_estimate:
            overrides["backward"] = Implicit()
    if steps is not None:
        overrides["eval_steps"] = steps
    with torch.random.fork_rng(devices=[]):  # the initial weights are thrown away
        model = build_model(config, **overrides)
    weights = (ema and checkpoint["ema"]) or checkpoint["state_dict"]
    check_weights(model.state_dict(), weights)
    model.load_state_dict(weights)
    return Trained(model.eval(), build_transform(config), list(checkpoint["class_names"]))
