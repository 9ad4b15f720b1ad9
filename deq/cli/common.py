"""What the commands share: opening a checkpoint, its validation images, and an output file."""

from __future__ import annotations

import argparse
import dataclasses
import logging
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from tqdm import tqdm

from deq._core.advice import log_warning
from deq._core.checks import check_int
from deq.checkpoint.format import read_checkpoint
from deq.checkpoint.loading import restore
from deq.config.build import build_own_model
from deq.config.components import Component
from deq.config.schema import Config
from deq.data.dataset import Batch, BatchDataset, evaluation_batch
from deq.data.files import require_folder
from deq.data.loader import load_batches
from deq.data.sampler import evaluation_sampler
from deq.data.splits import open_evaluation
from deq.models.segmenter import resize
from deq.training.hardware import use_prebuilt_kernels, uses_cuda
from deq.training.thinking import Thinking

if TYPE_CHECKING:
    from deq.training.tasks.base import Task

log = logging.getLogger(__name__)

BATCH_SIZE = 64


def add_model_arguments(
    parser: argparse.ArgumentParser, batch_size: int | None = BATCH_SIZE, unset: str = "any"
) -> None:
    """`unset` says what a `batch_size` of `None` means."""
    add = parser.add_argument
    add("checkpoint", help="a checkpoint, or a run's folder for its last one")
    add("-c", "--config", action="append", help="a config that names your own model, task or data")
    add("--steps", type=int, help="another step budget")
    add("--unrolled", action="store_true", default=None, help="just apply the cell --steps times")
    add("-s", "--solver", help="another solver, spelled as in Python")
    add("--no_ema", action="store_true", help="the raw weights, if the run also kept an average")
    add("--batch_size", type=int, default=batch_size, help=f"default: {batch_size or unset}")
    add("--device", choices=["auto", "cpu", "cuda"], default="auto")


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data.root", dest="root", help="default: where the run found its data")
    parser.add_argument("--split", help="a split of that folder, such as test; default: validation")


def add_force_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="overwrite the output if it exists")


def check_output(path: Path, force: bool) -> None:
    """Raise before any work if `path` can't or mustn't be written."""
    require_folder(path.parent, "the output's parent")
    if path.exists() and not path.is_file():
        raise FileExistsError(f"{path} is a folder or a device; choose a file's name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; choose another name, or pass --force")


def _named_classes(configs: list[str] | None) -> tuple[Component | None, Component, Component]:
    if not configs:
        return None, Component(), Component()
    from deq.cli.settings import Settings  # slow to import
    from deq.config.values import to_config

    values = Settings(configs).values
    named = ("model.", "task.", "data.class_path", "data.init_args.")
    config = to_config({k: v for k, v in values.items() if k.startswith(named)})
    data = Component(config.data.class_path, config.data.init_args)
    return config.model if isinstance(config.model, Component) else None, config.task, data


class LoadedModel:
    """A checkpoint's model on its device, in float32."""

    def __init__(self, args: argparse.Namespace, needs_images: bool = True) -> None:
        for name in ("batch_size", "steps"):
            if getattr(args, name) is not None:
                check_int(f"--{name}", getattr(args, name), 1)
        self.checkpoint = read_checkpoint(args.checkpoint)
        self.config = Config.from_dict(self.checkpoint["config"])
        if needs_images and (path := self.config.data.class_path):
            raise ValueError(
                f"this command is for images, but the run had the data {path}; open its model in "
                "Python with deq.models.load_checkpoint"
            )
        # Classes are taken from the config that the user names, never from the checkpoint.
        model, self.own_task, self.own_data = _named_classes(args.config)
        if model and model != self.config.model:
            log_warning(
                f"The run's model was {self.config.model}, and --config names {model}",
                "the-run-had-another-model-or-task",
            )
        if (path := self.config.task.class_path) and not self.own_task.class_path:
            log_warning(
                f"The run had the task {path}. Without --config, it is not used",
                "the-run-had-another-model-or-task",
            )
        own = build_own_model(model, self.checkpoint["config"]) if model else None
        self.model, self.transform, self.class_names = restore(
            self.checkpoint,
            steps=args.steps,
            unrolled=args.unrolled,
            solver=args.solver,
            ema=not args.no_ema,
            model=own,
        )
        self.device = torch.device("cuda" if uses_cuda(args.device) else "cpu")
        use_prebuilt_kernels()
        self.model.to(self.device)
        self.batch_size: int = args.batch_size or BATCH_SIZE
        self.segments = self.config.data.labels == "masks"
        deq = self.config.deq
        self.thinking = Thinking(deq.rounds, deq.eval_budgets, deq.restarts, deq.start_noise)

    def validation_data(self, root: str | None, split: str | None) -> BatchDataset:
        """The run's validation images, or those of `root` or `split`."""
        data, source = open_evaluation(self.config, self.class_names, root, split)
        log.info("Found %s images: %s", f"{len(data.reader):,}", source)
        return data

    @cached_property
    def task(self) -> Task:
        """The task that the user's config names, or else the usual one for the labels."""
        from deq.training.tasks.build import build_task  # slow to import

        task = build_task(dataclasses.replace(self.config, task=self.own_task))
        if self.own_task == self.config.task and self.checkpoint["training"]:
            task.load_state_dict(self.checkpoint["training"]["task"])
        return task.to(self.device).eval()

    def logits(self, images: Tensor) -> Tensor:
        """The model's output, through the user's task if there is one."""
        forward = partial(self.task, self.model) if self.own_task.class_path else self.model
        output = self.thinking.output(forward, images, self.model)
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        count, each = len(self.class_names), "a pixel" if self.segments else "an image"
        if found[:2] != (len(images), count) or len(found) != (4 if self.segments else 2):
            raise ValueError(f"this needs {count} logits {each}, but got {found}")
        if self.segments and output.shape[2:] != images.shape[2:]:
            return resize(output, images.shape[2:])
        return output

    def inputs(self, batch: Batch) -> Tensor:
        """A batch's images, ready for the model."""
        return self.transform.normalize(batch.images.to(self.device))

    def stream(self, data: BatchDataset) -> Iterator[Batch]:
        """Every image once, in order, with a progress bar."""
        sampler = evaluation_sampler(len(data.reader), evaluation_batch(data, self.batch_size))
        workers = self.config.data.workers if len(sampler) > 8 else 0
        batches = load_batches(data, sampler, workers)
        yield from tqdm(batches, total=len(sampler), leave=False, delay=1, disable=None)
