"""`DEQModule` as the command runs it: by a config, and with every step repeatable."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from timm.utils import ModelEmaV3
from torch import Tensor, nn

from deq.config.build import budget_schedule
from deq.config.schema import Config
from deq.data.augmentation import seed_cpu
from deq.models.layers import find_layers
from deq.models.mdeq import MDEQ
from deq.stabilizers import project_spectral_
from deq.training.module import DEQModule
from deq.training.optimizers import make_optimizer, make_schedule
from deq.training.plan import Plan
from deq.training.tasks.base import Task

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_SHARED_SETTINGS = (
    *("warmup_depth", "residual_weight", "start_weight", "jacobian_weight", "jacobian_frequency"),
    *("correction", "correction_decay"),
)


class RunModule(DEQModule):
    """Its random draws and learning rate follow from the step, so a resumed run repeats them."""

    def __init__(self, model: nn.Module, task: Task, config: Config, plan: Plan) -> None:
        shared = {name: getattr(config.deq, name) for name in _SHARED_SETTINGS}
        budgets = budget_schedule(config.deq)
        super().__init__(
            model, task, warmup_steps=plan.warmup, train_steps=budgets, seed=config.seed, **shared
        )
        self.hparams.clear()  # The config stands for them, as plain data.
        self.hparams.update(config.to_dict())
        self.config, self.plan = config, plan
        self.optimizer_state: dict[str, Any] | None = None
        self.ema = None if (decay := config.optim.ema_decay) is None else _average(model, decay)
        if config.deq.compile:
            for layer in find_layers(model).values():
                if isinstance(layer.cell, nn.Module):
                    layer.cell.compile(dynamic=False)
                else:
                    layer.cell = torch.compile(layer.cell, dynamic=False)
        self._sizes: list[torch.Size] = []
        if config.deq.spectral_bound is not None:
            if not isinstance(model, MDEQ):
                raise ValueError("deq.spectral_bound is for MDEQ; use deq.project_spectral_")
            model.neck.register_forward_pre_hook(partial(_note_sizes, self._sizes))

    def configure_optimizers(self) -> Any:
        trained = nn.ModuleList([self.model, self.task])
        optimizer = make_optimizer(trained, self.config.optim)
        self.schedule = make_schedule(optimizer, self.config.optim, self.plan.steps)
        if self.optimizer_state is not None:
            # The saved groups name kernels, such as fused ones, that this device may lack.
            groups = optimizer.state_dict()["param_groups"]
            for fresh, saved in zip(groups, self.optimizer_state["param_groups"]):
                saved |= {key: fresh[key] for key in ("fused", "foreach") if key in fresh}
            optimizer.load_state_dict(self.optimizer_state)
            self.optimizer_state = None
        return optimizer

    def on_train_epoch_start(self) -> None:
        if self.config.optim.freeze_batchnorm:
            for module in self.model.modules():
                if isinstance(module, _BATCH_NORMS):
                    module.eval()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        part = batch_idx % self.plan.accumulate
        seed = self.plan.step_seed(self.global_step, part, self.global_rank)
        seed_cpu(seed)
        if self.on_gpu:
            torch.cuda.manual_seed(seed)
        self.schedule.step_update(self.global_step)
        return super().training_step(batch, batch_idx)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if all(parameter.grad is None for parameter in self.model.parameters()):  # it was skipped
            return
        if (bound := self.config.deq.spectral_bound) is not None:
            for block, size in zip(self.model.deq.cell.blocks, self._sizes):  # type: ignore[union-attr, arg-type]
                project_spectral_(block.conv1, bound, input_size=size)
                project_spectral_(block.conv2, bound, input_size=size)
        if self.ema is not None:
            self.ema.update(self.model, self.global_step + 1)  # Lightning counts it afterwards

    def _total_steps(self) -> float:
        return self.plan.steps

    def _evaluated_model(self) -> nn.Module:
        return self.model if self.ema is None else self.ema.module

    def _log_figures(self, stage: str, figures: Mapping[str, Any], **options: Any) -> None:
        # `MetricsLogger` passes their means on to the loggers.
        super()._log_figures(stage, figures, logger=False, **options)


def _average(model: nn.Module, decay: float) -> ModelEmaV3:
    for name, layer in find_layers(model).items():
        if inspect.isfunction(layer.cell) and layer.cell.__closure__:
            raise ValueError(
                f"optim.ema_decay copies the model, but the cell of {name or 'the layer'} is a "
                "function that would go on using the original's weights; make it a module"
            )
    return ModelEmaV3(model, decay, use_warmup=True).requires_grad_(False)


def _note_sizes(sizes: list[torch.Size], _: nn.Module, inputs: tuple[Any, ...]) -> None:
    sizes[:] = [scale.shape[2:] for scale in inputs[0]]
