"""The equilibrium layers of any model."""

from __future__ import annotations

from torch import nn

from deq.layer import DEQ
from deq.models.mdeq import MDEQ


def find_layers(model: nn.Module) -> dict[str, DEQ]:
    """The model's layers by name. One inside another's cell counts as a part of that cell."""
    layers: dict[str, DEQ] = {}
    for name, module in model.named_modules():
        nested = any(not outer or name.startswith(f"{outer}.") for outer in layers)
        if isinstance(module, DEQ) and not nested:
            layers[name] = module
    return layers


def set_unrolled_steps(model: nn.Module, steps: int | None) -> None:
    """Make the model apply its cells this many times, or with `None` solve for its states."""
    owners = [module for module in model.modules() if isinstance(module, MDEQ)]
    own = [
        layer for layer in find_layers(model).values() if all(layer is not m.deq for m in owners)
    ]
    switched: list[DEQ | MDEQ] = [*owners, *own]
    for module in switched:
        module.unrolled_steps = steps


def unrolled_steps(model: nn.Module) -> int | None:
    """What `set_unrolled_steps` set."""
    found = (module for module in model.modules() if isinstance(module, DEQ | MDEQ))
    return next((module.unrolled_steps for module in found), None)
