"""Optimisers and their schedule, from timm."""

from __future__ import annotations

import importlib
import inspect
from functools import partial
from typing import Any

import torch
from timm.optim import (
    create_optimizer_v2,
    get_optimizer_class,
    list_optimizers,
    param_groups_weight_decay,
)
from timm.scheduler import CosineLRScheduler, PolyLRScheduler
from timm.scheduler.scheduler import Scheduler
from torch import nn

from deq._compat import TAKES_FOUND_INF
from deq._core.checks import nearest
from deq.config.schema import OptimConfig
from deq.training.muon import BatchedMuon, batched


def check_optimizer(name: str, cuda: bool) -> None:
    """Raise unless this optimiser can be used here."""
    known = [str(known) for known in list_optimizers()]
    if name.lower() not in known:
        raise ValueError(f"unknown optim.name {name}; did you mean {nearest(name, known)}?")
    if name.lower() == "adahessian":
        raise ValueError("optim.name adahessian needs second derivatives; choose another")
    if name.lower().startswith("fused"):
        try:
            importlib.import_module("apex.optimizers")
        except ImportError:
            raise ValueError(
                f"optim.name {name} needs NVIDIA apex, which is not installed; build the Docker "
                "image with WITH_APEX=1, or use adam, adamw or sgd, which torch fuses on CUDA"
            ) from None
        if not cuda:
            raise ValueError(f"optim.name {name} needs a GPU; use adam, adamw or sgd")


def make_optimizer(model: nn.Module, config: OptimConfig) -> torch.optim.Optimizer:
    """The optimiser, in torch's fused form where there is one."""
    kind = get_optimizer_class(config.name, bind_defaults=False)
    cuda = next(model.parameters()).is_cuda
    fused = cuda and "fused" in inspect.signature(kind).parameters
    optimizer = create_optimizer_v2(
        _decay_groups(model, config.weight_decay) if config.filter_bias_and_bn else model,
        config.name,
        lr=config.lr,
        weight_decay=config.weight_decay,
        momentum=config.momentum,
        filter_bias_and_bn=False,  # the published recipes decay everything
        **({"fused": True} if fused else {}),  # type: ignore[arg-type]
    )
    if isinstance(optimizer := batched(optimizer, cuda), BatchedMuon):
        # A loss scaler then hands over `found_inf` rather than wait for it. Not in `DEQModule`,
        # since Lightning refuses to clip the gradient for such an optimiser.
        setattr(optimizer, TAKES_FOUND_INF, cuda)
    return optimizer


def _decay_groups(model: nn.Module, decay: float) -> Any:
    """timm asks only the outermost module for `no_weight_decay`, and the model lies inside ours."""
    spared = [
        f"{prefix}.{name}".lstrip(".")
        for prefix, module in model.named_modules()
        for name in getattr(module, "no_weight_decay", tuple)()
    ]
    return param_groups_weight_decay(model, decay, no_weight_decay_list=spared)


def make_schedule(optimizer: torch.optim.Optimizer, config: OptimConfig, steps: int) -> Scheduler:
    """A learning rate that falls over the whole run. It depends on the step alone, so it has no
    state to save."""
    rising = min(config.lr_warmup_steps, steps // 2)
    kind = CosineLRScheduler if config.schedule == "cosine" else partial(PolyLRScheduler, power=1)
    return kind(
        optimizer,
        t_initial=steps,
        lr_min=config.min_lr,
        warmup_t=rising,
        warmup_lr_init=config.lr / (rising + 1),
        t_in_epochs=False,
    )
