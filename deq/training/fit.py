"""Put a training run together."""

from __future__ import annotations

import logging
import sys
from contextlib import suppress
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ProgressBar as AnyProgressBar
from pytorch_lightning.profilers import AdvancedProfiler, PyTorchProfiler, SimpleProfiler
from torch import nn

from deq._core.trees import tensors
from deq.config.build import build_model, build_own_model
from deq.config.components import Component, instantiate
from deq.config.schema import Config
from deq.data.seeds import seed_cpu
from deq.models.layers import find_layers
from deq.options import short_repr
from deq.training import folder, hardware, loop, run_state
from deq.training.callbacks.checkpoint_saver import CheckpointSaver
from deq.training.callbacks.metrics_logger import MetricsLogger
from deq.training.callbacks.nonfinite import NonFiniteGuard
from deq.training.callbacks.progress_bar import ProgressBar, ProgressLines
from deq.training.callbacks.run_folder import RunFolder
from deq.training.collectives import world_size
from deq.training.datamodule import RunDataModule
from deq.training.distributed import (
    one_device_arguments,
    start_ranks,
    trainer_arguments,
)
from deq.training.fixed_steps import check_cuda_graph
from deq.training.job import Job
from deq.training.loggers import own_loggers
from deq.training.optimizers import check_optimizer
from deq.training.own_data import OwnData
from deq.training.run_module import RunModule
from deq.training.tasks.base import Task
from deq.training.tasks.build import build_task

log = logging.getLogger(__name__)

# These would change the weights or the steps behind the back of the run's checkpoints.
_REPLACED = {
    "StochasticWeightAveraging": "optim.ema_decay",
    "WeightAveraging": "optim.ema_decay",
    "GradientAccumulationScheduler": "data.device_batch_size",
    "BatchSizeFinder": "data.device_batch_size",
    "LearningRateFinder": "it with DEQModule",
}


class _TorchProfiler(PyTorchProfiler):
    def summary(self) -> str:
        with suppress(AssertionError):  # torch's, if the run took too few steps to record any
            return super().summary()
        self.profiler = None
        return ""


_PROFILERS: dict[str, Any] = {
    "simple": SimpleProfiler,
    "advanced": AdvancedProfiler,
    # Its hooks on every module can't be copied, as the metrics and the average of the weights are.
    "pytorch": partial(_TorchProfiler, record_module_names=False),
}


class _ValidateLastEpoch(pl.Callback):
    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.current_epoch + 1 == trainer.max_epochs:
            trainer.check_val_every_n_epoch = 1


def prepare(config: Config, recipe: str = "run", only_device: int | None = None) -> Job:
    """Open the data and build the model, raising for anything wrong with `config`. With
    `only_device`, the run takes that device of this node and no other rank."""
    cuda = hardware.uses_cuda(config.trainer.accelerator)
    hardware.use_prebuilt_kernels()
    check_optimizer(config.optim.name, cuda)
    folder.check_name(config.run)
    guard = NonFiniteGuard(config.run.max_bad_steps, config.trainer.gradient_clip_val)
    saver = CheckpointSaver(run_state.capture, run_state.of_this_rank, guard, config.run)
    run_folder = RunFolder(recipe, own_loggers(config))
    trainer = _make_trainer(config, cuda, [run_folder, saver, guard], only_device)
    if not trainer.is_global_zero:
        logging.getLogger("deq").setLevel(logging.ERROR)
    starts_group = world_size() < trainer.world_size
    data = _open_data(config, trainer)
    plan, config = data.plan, data.config
    if config.run.warmup_only and not plan.warmup:
        raise ValueError("run.warmup_only needs a warm-up, but this run has none")
    loop.set_length(trainer, plan.epochs, plan.steps)
    trainer.accumulate_grad_batches = plan.accumulate

    seed_cpu(config.seed)
    model = _make_model(config)
    task = build_task(config, data.class_counts)
    _check_own_model(model, task, data)
    if config.deq.cuda_graph:
        check_cuda_graph(model, config, cuda, trainer.world_size)
    module = RunModule(model, task, config, plan)
    saver.monitor, saver.mode = f"val/{module.task.monitor}", module.task.mode
    parameters = sum(parameter.numel() for parameter in model.parameters())
    log.info("%s: %s parameters, %s", recipe, f"{parameters:,}", trainer.precision)
    layers = find_layers(model).values()
    methods = (f"{short_repr(each.solver)} with {short_repr(each.backward)}" for each in layers)
    log.info("%s", "\n".join([*dict.fromkeys(methods), str(plan), *plan.notes]))
    return Job(trainer, module, data, run_folder, saver, starts_group)


def _open_data(config: Config, trainer: pl.Trainer) -> RunDataModule | OwnData:
    if config.data.class_path is None:
        return RunDataModule(config, trainer.world_size)
    start_ranks(trainer)  # One of them prepares the data, while the others wait.
    data = OwnData(config, trainer)
    data.report()
    if not isinstance(config.model, Component):
        inputs = tensors(data.sample())[:1]
        if not (inputs and inputs[0].ndim == 4 and data.num_classes):
            raise ValueError(
                "an MDEQ needs batches of images, and data with num_classes; for other data, name "
                "your own model with model.class_path"
            )
        channels = inputs[0].shape[1]  # An MDEQ counts them in data.mean.
        data.config.data.mean = data.config.data.std = (1.0,) * channels
    return data


def _make_model(config: Config) -> nn.Module:
    if not isinstance(config.model, Component):
        return build_model(config.to_dict())
    return build_own_model(config.model, config.to_dict())


def _check_own_model(model: nn.Module, task: Task, data: RunDataModule | OwnData) -> None:
    if any(map(nn.parameter.is_lazy, model.parameters())):  # They take their sizes from an input.
        modes = {module: module.training for module in model.modules()}
        with torch.no_grad():
            data.try_out(model.eval(), task)
        for module, training in modes.items():
            module.training = training
    state = model.state_dict()
    if not run_state.is_plain({k: v for k, v in state.items() if type(v) is not torch.Tensor}):
        raise ValueError(
            "the model's state_dict is not plain data, so no checkpoint of it would open"
        )


def _make_trainer(
    config: Config, cuda: bool, given: list[pl.Callback], only_device: int | None
) -> pl.Trainer:
    settings, home = config.trainer, "pytorch_lightning.callbacks"
    own = [instantiate(c, "trainer.callbacks", pl.Callback, home) for c in settings.callbacks]
    for name in (kind.__name__ for callback in own for kind in type(callback).__mro__):
        if name in _REPLACED:
            raise ValueError(f"{name} does not work in this command; use {_REPLACED[name]}")
    metrics = MetricsLogger()
    callbacks = [*given, metrics, _ValidateLastEpoch(), *own, metrics.closing]
    has_bar = any(isinstance(callback, AnyProgressBar) for callback in own)
    if not has_bar and settings.enable_progress_bar and sys.stdout.isatty():
        callbacks.append(ProgressBar())
        has_bar = True
    if not has_bar:
        callbacks.append(ProgressLines("stdout" if settings.enable_progress_bar else "stderr"))
    if only_device is None:
        devices = trainer_arguments(settings, cuda)
    else:
        devices = one_device_arguments(settings, cuda, only_device)
    return pl.Trainer(
        **devices,
        callbacks=callbacks,
        logger=False,  # `RunFolder` adds them
        profiler=settings.profiler and _PROFILERS[settings.profiler](filename=settings.profiler),
        enable_model_summary=False,
        enable_progress_bar=has_bar,
        enable_autolog_hparams=False,
        num_sanity_val_steps=0,
        check_val_every_n_epoch=settings.check_val_every_n_epoch,
        log_every_n_steps=settings.log_every_n_steps,
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        inference_mode=False,
        deterministic=settings.deterministic,
        benchmark=cuda and not settings.deterministic,
    )
