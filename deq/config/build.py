"""Build the model that a config describes."""

from __future__ import annotations

from typing import Any

from torch import nn

from deq._core.checks import step_range
from deq._request import check_pairing
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.config.components import Component, instantiate
from deq.config.schema import DEQConfig
from deq.models.config import MDEQConfig
from deq.models.layers import find_layers
from deq.models.mdeq import MDEQ
from deq.models.segmenter import MDEQSegmenter
from deq.options import parse
from deq.short_training import BudgetSchedule
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden
from deq.solvers.preconditioner import ChannelPreconditioner


def backward_of(config: dict[str, Any]) -> Backward:
    """A config's backward method. A bare `Implicit` takes Broyden's method, as MDEQ does."""
    backward: Backward = parse(config["backward"], Backward)
    if isinstance(backward, Implicit):
        usual = Broyden(max_steps=config["deq"]["backward_steps"], tol=1e-4)
        return Implicit(backward.solver or usual, max_order=1)
    return backward


def budget_schedule(config: DEQConfig) -> BudgetSchedule | None:
    """The training budget over the run, if the config sets one."""
    if config.train_steps is None:
        if config.budget_schedule:
            raise ValueError("deq.budget_schedule needs deq.train_steps, the range to begin with")
        return None
    name = "the steps in each row of deq.budget_schedule"
    stages = {row[0]: step_range(name, row[1:]) for row in config.budget_schedule}
    if len(stages) < len(config.budget_schedule) or not all(0 < share <= 1 for share in stages):
        raise ValueError(
            "each row of deq.budget_schedule must begin with its own share of the run, above 0 "
            f"and at most 1; got {[row[0] for row in config.budget_schedule]}"
        )
    return BudgetSchedule({0.0: step_range("deq.train_steps", config.train_steps)} | stages)


def build_own_model(component: Component, config: dict[str, Any]) -> nn.Module:
    """The user's class, with whatever `config` sets of its layers' solver and budgets."""
    if config["deq"].get("precondition"):
        raise ValueError(
            "deq.precondition is for MDEQ; give your own layer "
            "preconditioner=deq.ChannelPreconditioner(channels)"
        )
    data = config["data"]
    known = {"num_classes": data["num_classes"], "in_chans": _channels(data)}
    offered = {name: value for name, value in known.items() if value}
    model = instantiate(component, "model.class_path", nn.Module, **offered)
    configure_layers(model, config)
    return model


def _channels(data: dict[str, Any]) -> int | None:
    """Of the images. A user's own data needn't have any."""
    return len(data["mean"]) if isinstance(data["mean"], list | tuple) else None


def configure_layers(model: nn.Module, config: dict[str, Any]) -> None:
    """Give a model's layers the methods and budgets that `config` states."""
    settings = {
        "solver": config["solver"] and parse(config["solver"], Solver),
        "backward": config["backward"] and backward_of(config),
        "eval_steps": config["deq"]["eval_steps"],
        "jitter": config["deq"]["jitter"],
    }
    for layer in find_layers(model).values():
        for name, value in settings.items():
            if value:
                setattr(layer, name, value)
        check_pairing(layer.solver, layer.backward)


def build_model(config: dict[str, Any], **overrides: Any) -> MDEQ:
    """The MDEQ that a resolved config describes. `overrides` are keywords of `MDEQ`."""
    keywords = {
        "num_classes": config["data"]["num_classes"],
        "in_chans": _channels(config["data"]),
        "solver": config["solver"],
        "eval_steps": config["deq"]["eval_steps"],
        "jitter": config["deq"]["jitter"],
        "train_steps": config["deq"]["train_steps"],
    }
    if "backward" not in overrides:
        keywords["backward"] = backward_of(config)
    kind = MDEQSegmenter if config["data"]["labels"] == "masks" else MDEQ
    model = kind(MDEQConfig(**config["model"]), **(keywords | overrides))
    if config["deq"].get("precondition"):  # Older checkpoints lack the key.
        model.deq.preconditioner = ChannelPreconditioner(model.config.channels)
    return model
