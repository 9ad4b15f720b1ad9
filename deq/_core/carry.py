"""Starting a solve from an earlier one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from deq._core.state import Layout
from deq._core.trees import detached


def carry_over(previous: Any, reset: Tensor | None, fresh: Callable[[Any], Any]) -> Any:
    """`previous` without its graph, with the samples in `reset` taken from `fresh(previous)`."""
    layout, previous = Layout(previous, reset is not None, "previous"), detached(previous)
    if reset is None:
        return previous
    mask = torch.as_tensor(reset, device=layout.device)
    if mask.dtype != torch.bool or mask.shape != (layout.batch,):
        raise ValueError(
            f"reset must be a boolean mask with one entry for each of the {layout.batch} samples "
            f"of previous, got {mask.dtype} of shape {tuple(mask.shape)}"
        )
    new = layout.flatten(fresh(previous), "the start for these inputs")
    return layout.unflatten(torch.where(mask[:, None], new, layout.flatten(previous)))
