"""The Lightning module: one step of training or validation."""

from __future__ import annotations

from typing import Any

import pytorch_lightning as pl
import torch
from timm.data import Mixup
from timm.utils import ModelEmaV3
from torch import Tensor, nn
from torch.utils.data import DataLoader

from deq.backward.phantom import Phantom
from deq.config.schema import Config
from deq.data.augmentation import seed_cpu
from deq.data.dataset import IGNORE_INDEX, Batch
from deq.data.images import build_transform
from deq.data.loader import create_loader
from deq.data.sampler import evaluation_sampler
from deq.data.splits import Splits
from deq.models.mdeq import MDEQ, State
from deq.short_training import residual_loss, start_loss
from deq.solution import Solution
from deq.stabilizers import JacobianRegularizer, correction_loss, project_spectral_
from deq.training.evaluation import VALIDATION_FIGURES, evaluate
from deq.training.meters import AverageMeters, PhaseTimer, scores
from deq.training.optimizers import make_optimizer, make_schedule
from deq.training.plan import Plan, Progress

TRAINING_FIGURES = (*VALIDATION_FIGURES, "fell_back")


class Classifier(pl.LightningModule):
    """Trains an MDEQ: unrolled during the warm-up, then as an equilibrium."""

    def __init__(self, config: Config, model: MDEQ, data: Splits, plan: Plan) -> None:
        super().__init__()
        self.config, self.model, self.data, self.plan = config, model, data, plan
        self.progress = Progress()
        self.optimizer_state: dict[str, Any] | None = None
        self.ema = None
        if config.optim.ema_decay is not None:
            self.ema = ModelEmaV3(model, config.optim.ema_decay, use_warmup=True)
            self.ema.requires_grad_(False)
        if config.deq.compile:
            model.deq.cell.compile(dynamic=False)  # type: ignore[attr-defined]
        self.transform = build_transform(config.to_dict())
        self.regularizer = JacobianRegularizer(
            config.deq.jacobian_weight, config.deq.jacobian_frequency
        )
        self.mixup = None
        if config.data.mixup or config.data.cutmix:
            self.mixup = Mixup(
                config.data.mixup,
                config.data.cutmix,
                label_smoothing=0,
                num_classes=model.num_classes,
            )
        self.train_means, self.val_means = (
            AverageMeters(TRAINING_FIGURES),
            AverageMeters(VALIDATION_FIGURES),
        )
        self.timer = PhaseTimer()
        self._solution: Solution | None = None
        self._sizes: list[torch.Size] = []

    def starts_step(self, batch_index: int) -> bool:
        return batch_index % self.plan.accumulate == 0

    def ends_step(self, batch_index: int) -> bool:
        return self.starts_step(batch_index + 1)

    def set_phase(self, step: int) -> None:
        """Make the model what it is during the step with this index."""
        depth = self.config.deq.warmup_depth if max(step, 0) < self.plan.warmup else None
        self.model.unrolled_steps = depth
        if self.ema is not None:
            self.ema.module.unrolled_steps = depth

    def train_dataloader(self) -> DataLoader[Batch]:
        sampler = self.plan.training_sampler(
            min(self.progress.step, self.plan.steps - 1), self.global_rank
        )
        return create_loader(self.data.train, sampler, self.config.data.workers, self.on_gpu)

    def val_dataloader(self) -> DataLoader[Batch]:
        count, size = len(self.data.val.reader), self.plan.device_batch
        sampler = evaluation_sampler(count, size, self.global_rank, self.plan.world)
        sampler = sampler[: self.config.trainer.limit_val_batches]
        return create_loader(self.data.val, sampler, self.config.data.workers, self.on_gpu)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = make_optimizer(self.model, self.config.optim)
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
                if isinstance(module, nn.BatchNorm2d | nn.SyncBatchNorm):
                    module.eval()
        self.timer.mark(self.device)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        self.timer.mark(self.device, "data")
        step, model = self.progress.step, self.model
        seed = self.plan.step_seed(step, batch_index % self.plan.accumulate, self.global_rank)
        seed_cpu(seed)
        if self.on_gpu:
            torch.cuda.manual_seed(seed)
        self.set_phase(step)
        self.schedule.step_update(step)
        images, targets = self.transform.normalize(batch.images), batch.labels
        if self.mixup is not None:
            images, targets = self.mixup(images, targets.clamp(min=0))

        def loss_of(logits: Tensor) -> Tensor:
            smoothing = self.config.optim.label_smoothing
            return nn.functional.cross_entropy(logits.float(), targets, label_smoothing=smoothing)

        def outer_loss(state: State) -> Tensor:
            return loss_of(model.classify(state))

        injection, penalty = model.inject(images), images.new_zeros(())
        if model.unrolled_steps is not None:
            state = model.unroll(injection, model.unrolled_steps)
        else:
            settings = self.config.deq
            model.deq.train_steps = self.plan.budget(step)
            solution = model.solve(injection, outer_loss=outer_loss, iterates=settings.correction)
            state, self._solution = solution.value, solution
            penalty = self.regularizer(model.deq.cell, state, (injection,), step=step)
            if settings.residual_weight:
                penalty = penalty + settings.residual_weight * residual_loss(solution)
            if self.config.model.learned_start:
                penalty = penalty + settings.start_weight * start_loss(solution)
            if settings.correction:
                decay = settings.correction_decay
                penalty = penalty + correction_loss(solution, outer_loss, decay=decay)
        logits = model.classify(state)
        loss = loss_of(logits)
        self.train_means.add(scores(logits, batch.labels) | {"loss": loss})
        self._sizes = [scale.shape[2:] for scale in state]
        self.timer.mark(self.device, "forward")
        return loss + penalty

    def on_after_backward(self) -> None:
        self.timer.mark(self.device, "backward")
        if (solution := self._solution) is not None:
            residual = solution.residual
            if isinstance(
                self.model.deq.backward, Phantom
            ):  # its own steps come after the solver's
                with torch.no_grad():
                    residual = residual_loss(solution).sqrt()
            self.train_means.add({"residual": residual, "steps": solution.steps})
            if solution.report.fell_back is not None:
                self.train_means.add({"fell_back": solution.report.fell_back})
        self._solution = None

    def after_update(self) -> None:
        """What follows each optimiser step that was taken."""
        if (bound := self.config.deq.spectral_bound) is not None:
            for block, size in zip(self.model.deq.cell.blocks, self._sizes):  # type: ignore[attr-defined]
                project_spectral_(block.conv1, bound, input_size=size)
                project_spectral_(block.conv2, bound, input_size=size)
        if self.ema is not None:
            self.ema.update(self.model, self.progress.step)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self.set_phase(self.progress.step - 1)
        model = self.model if self.ema is None else self.ema.module
        logits, figures = evaluate(model, self.transform.normalize(batch.images))
        self.val_means.add(scores(logits, batch.labels) | figures, batch.labels != IGNORE_INDEX)
