"""Build the model that a config describes."""

from __future__ import annotations

from typing import Any

from deq._core.checks import step_range
from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.config.schema import DEQConfig
from deq.models.config import MDEQConfig
from deq.models.mdeq import MDEQ
from deq.options import parse
from deq.short_training import BudgetSchedule
from deq.solvers.broyden import Broyden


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


def build_model(config: dict[str, Any], **overrides: Any) -> MDEQ:
    """The model that a resolved config describes. `overrides` are keywords of `MDEQ`."""
    keywords = {
        "num_classes": config["data"]["num_classes"],
        "in_chans": len(config["data"]["mean"]),
        "solver": config["solver"],
        "eval_steps": config["deq"]["eval_steps"],
        "jitter": config["deq"]["jitter"],
        "train_steps": config["deq"].get("train_steps"),  # older checkpoints have no such key
    }
    if "backward" not in overrides:
        keywords["backward"] = backward_of(config)
    return MDEQ(MDEQConfig(**config["model"]), **(keywords | overrides))
