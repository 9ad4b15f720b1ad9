"""Build the task that a config describes."""

from __future__ import annotations

import inspect
from typing import Any

import torch
from torch import Tensor

from deq._core.advice import log_warning
from deq.config.components import instantiate
from deq.config.schema import Config
from deq.data.readers.base import IGNORE_INDEX
from deq.training.tasks.base import Task
from deq.training.tasks.classification import ClassificationTask
from deq.training.tasks.segmentation import SegmentationTask


def build_task(config: Config, class_counts: Tensor | None = None) -> Task:
    """The task for the data's labels, unless the config names another. Never pass a checkpoint's
    config with its own task in it. Training needs the `class_counts`."""
    data, masks = config.data, config.data.labels == "masks"
    settings: dict[str, Any] = {"label_smoothing": config.optim.label_smoothing}
    if masks:
        settings["class_weights"] = _class_weights(config, class_counts)
    else:
        settings |= {"mixup": data.mixup, "cutmix": data.cutmix}
    if config.task.class_path is None:
        if not masks:
            return ClassificationTask(data.num_classes, **settings)
        if data.num_classes is None:
            raise ValueError("segmentation needs data.num_classes")
        ignored = IGNORE_INDEX if data.ignore_label is None else data.ignore_label
        return SegmentationTask(data.num_classes, ignore_index=ignored, **settings)
    given = {name: value for name, value in settings.items() if value}
    known = {"num_classes": data.num_classes} if data.num_classes else {}
    task = instantiate(config.task, "task", Task, "deq.training", **known, **given)
    for name in given.keys() - set(inspect.signature(type(task)).parameters):
        log_warning(
            f"{type(task).__name__} has no argument {name}, so that setting has no effect",
            "a-setting-has-no-effect",
        )
    return task


def _class_weights(config: Config, counts: Tensor | None) -> list[float] | None:
    given, balance = config.optim.class_weights, config.optim.class_balance
    if counts is None or not (given or balance):
        return None
    if given and len(given) != len(counts):
        raise ValueError(f"optim.class_weights has {len(given)} values for {len(counts)} classes")
    weights = torch.where(counts > 0, (counts / counts.sum()) ** -balance, 0)
    return (weights * torch.tensor(given or 1.0)).tolist()
