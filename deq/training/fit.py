"""Put a training run together, and run it."""

from __future__ import annotations

import logging
import warnings
from dataclasses import dataclass

import pytorch_lightning as pl
import torch

from deq.checkpoint.format import read_checkpoint
from deq.checkpoint.loading import check_weights
from deq.config.build import build_model
from deq.config.schema import Config
from deq.data.splits import open_splits
from deq.models.mdeq import MDEQ
from deq.options import short_repr
from deq.training import folder, hardware
from deq.training.callbacks.checkpoint_saver import CheckpointSaver
from deq.training.callbacks.metrics_logger import MetricsLogger
from deq.training.callbacks.nonfinite import NonFiniteGuard
from deq.training.callbacks.progress_bar import ProgressBar
from deq.training.callbacks.unreadable import UnreadableImageCounter
from deq.training.distributed import trainer_arguments
from deq.training.module import Classifier
from deq.training.optimizers import check_optimizer
from deq.training.plan import Plan

log = logging.getLogger(__name__)


@dataclass
class Job:
    """A run that is ready to start."""

    trainer: pl.Trainer
    module: Classifier
    saver: CheckpointSaver

    def run(self) -> str:
        """Train, and return a summary."""
        with warnings.catch_warnings():
            # Advice that doesn't apply: small images need no workers, and the EMA is in eval mode.
            for noise in ("does not have many workers", "in eval mode at the start", "LeafSpec"):
                warnings.filterwarnings("ignore", f".*{noise}")
            try:
                self.trainer.fit(self.module)
            except SystemExit as stop:  # Lightning turns Ctrl-C into exit code 1
                if isinstance(stop.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                raise
        progress, where = self.module.progress, self.saver.folder
        lines = [
            f"Top-1 accuracy on {progress.val_images} held-out images: "
            f"{progress.top1 or 0:.2%} (best {progress.best_top1 or 0:.2%}, in {folder.BEST})",
            f"Checkpoint: {where / folder.LAST}",
        ]
        if progress.skipped or progress.unreadable:
            counts = progress.skipped, len(progress.unreadable)
            lines.insert(0, "Skipped {} non-finite step(s) and {} image(s).".format(*counts))
        return "\n".join(lines)


def prepare(config: Config, recipe: str = "run") -> Job:
    """Open the data and build the model, raising for anything wrong with `config`."""
    settings = config.trainer
    cuda = hardware.uses_cuda(settings.accelerator)
    check_optimizer(config.optim.name, cuda)
    guard = NonFiniteGuard()
    saver = CheckpointSaver(recipe, guard)
    metrics = MetricsLogger(saver)
    # In this order: a step is counted, checked and logged before it may be saved.
    callbacks: list[pl.Callback] = [guard, UnreadableImageCounter(), metrics, saver]
    if settings.enable_progress_bar:
        callbacks.insert(3, ProgressBar(metrics))
    trainer = pl.Trainer(
        **trainer_arguments(settings, cuda),
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=settings.enable_progress_bar,
        num_sanity_val_steps=0,
        check_val_every_n_epoch=settings.check_val_every_n_epoch,
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        inference_mode=False,
        deterministic=settings.deterministic,
        benchmark=cuda and not settings.deterministic,
    )
    if not trainer.is_global_zero:
        logging.getLogger("deq").setLevel(logging.ERROR)
    data = open_splits(config)
    plan = Plan(config, len(data.train.reader), trainer.world_size)
    trainer.fit_loop.max_epochs, trainer.accumulate_grad_batches = plan.epochs, plan.accumulate

    torch.manual_seed(config.seed)
    model = build_model(config.to_dict())
    if config.run.finetune is not None:
        _start_from(config.run.finetune, model, data.class_names)
    parameters = sum(parameter.numel() for parameter in model.parameters())
    log.info("%s: %s parameters, %s", recipe, f"{parameters:,}", trainer.precision)
    log.info("%s with %s", short_repr(model.deq.solver), short_repr(model.deq.backward))
    log.info("\n".join([str(plan), *plan.notes]))
    return Job(trainer, Classifier(config, model, data, plan), saver)


def _start_from(path: str, model: MDEQ, class_names: list[str]) -> None:
    checkpoint = read_checkpoint(path)
    weights = dict(checkpoint["ema"] or checkpoint["state_dict"])
    if checkpoint["class_names"] != class_names:
        log.info("The classes differ from those of %s, so the classifier starts anew.", path)
        weights |= model.classifier.state_dict(prefix="classifier.")
    check_weights(model.state_dict(), weights)
    model.load_state_dict(weights)
