"""A model's BatchNorm layers, and whether their running statistics have had time to settle."""

from __future__ import annotations

import torch
from torch import nn

from deq._core.advice import log_warning

_KINDS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_MOST_INITIAL_SHARE = 0.25


def batch_norms(model: nn.Module) -> dict[str, nn.Module]:
    """Each one, by name."""
    return {name: each for name, each in model.named_modules() if isinstance(each, _KINDS)}


def warn_if_unsettled(model: nn.Module) -> None:
    """Evaluation uses the running statistics, so a short run may score far below its weights."""
    shares = {name: _initial_share(norm) for name, norm in batch_norms(model).items()}
    name = max(shares, key=shares.__getitem__, default="")
    if shares and shares[name] > _MOST_INITIAL_SHARE:
        log_warning(
            f"The run was too short for BatchNorm's statistics: {shares[name]:.0%} of the variance "
            f"in {name} is still its initial value, so the validation score may be far too low",
            "the-run-was-too-short",
        )


def _initial_share(norm: nn.Module) -> float:
    """A running variance starts at one, and each batch leaves `1 − momentum` of that."""
    variance, batches, momentum = norm.running_var, norm.num_batches_tracked, norm.momentum
    if not isinstance(batches, torch.Tensor) or not isinstance(momentum, float) or not batches:
        return 0.0
    assert isinstance(variance, torch.Tensor)
    return min(float(((1 - momentum) ** int(batches) / variance.float()).nanmedian()), 1.0)
