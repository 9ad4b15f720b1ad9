"""Build the model that a config describes."""

from __future__ import annotations

from typing import Any

from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.models.config import MDEQConfig
from deq.models.mdeq import MDEQ
from deq.options import parse
from deq.solvers.broyden import Broyden


def backward_of(config: dict[str, Any]) -> Backward:
    """A config's backward method. A bare `Implicit` takes Broyden's method, as MDEQ does."""
    backward: Backward = parse(config["backward"], Backward)
    if isinstance(backward, Implicit):
        usual = Broyden(max_steps=config["deq"]["backward_steps"], tol=1e-4)
        return Implicit(backward.solver or usual, max_order=1)
    return backward


def build_model(config: dict[str, Any], **overrides: Any) -> MDEQ:
    """The model that a resolved config describes. `overrides` are keywords of `MDEQ`."""
    keywords = {
        "num_classes": config["data"]["num_classes"],
        "in_chans": len(config["data"]["mean"]),
        "solver": config["solver"],
        "eval_steps": config["deq"]["eval_steps"],
        "jitter": config["deq"]["jitter"],
    }
    if "backward" not in overrides:
        keywords["backward"] = backward_of(config)
    return MDEQ(MDEQConfig(**config["model"]), **(keywords | overrides))
