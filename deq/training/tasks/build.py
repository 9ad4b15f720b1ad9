"""Build the task that a config describes."""

from __future__ import annotations

import inspect
import logging

from deq.config.components import instantiate
from deq.config.schema import Config
from deq.training.tasks.base import Task
from deq.training.tasks.classification import ClassificationTask

log = logging.getLogger(__name__)


def build_task(config: Config) -> Task:
    """Classification, unless the user's config names another. Never pass a checkpoint's."""
    data, smoothing = config.data, config.optim.label_smoothing
    settings = {"label_smoothing": smoothing, "mixup": data.mixup, "cutmix": data.cutmix}
    if config.task.class_path is None:
        return ClassificationTask(data.num_classes, **settings)
    given = {name: value for name, value in settings.items() if value}
    task = instantiate(
        config.task, "task", Task, "deq.training", num_classes=data.num_classes, **given
    )
    for name in given.keys() - set(inspect.signature(type(task)).parameters):
        log.warning(
            "%s has no argument %s, so that setting has no effect.", type(task).__name__, name
        )
    return task
