"""An MDEQ's solve, made by torchdeq.

torchdeq gets everything that the model can give it: channels-last maps without transposes, weight
norm computed once a step, and a float32 solver around a half-precision or compiled cell.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from deq._cell.opening import open_cell
from deq.models import MDEQ


def solve(layer: Any, model: MDEQ, injection: Tensor) -> tuple[tuple[Tensor, ...], dict[str, Any]]:
    """The state and torchdeq's statistics. `layer` comes from `torchdeq.get_deq`."""

    def maps(flat: Any) -> tuple[Tensor, ...]:
        return tuple(z.to(injection.dtype).contiguous().permute(0, 3, 1, 2) for z in flat)

    with open_cell(model.deq.cell, model.initial_state(injection), (injection,)) as (cell, z0):
        # Its first call would otherwise build a graph that nothing uses.
        cell.execution = cell.execution._replace(grad=False)

        def f(*z: Tensor) -> list[Tensor]:
            return [scale.permute(0, 2, 3, 1).float() for scale in cell(maps(z))]

        states, info = layer(f, [z.permute(0, 2, 3, 1).float() for z in z0])
    return maps(states[-1]), info
