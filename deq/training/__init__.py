"""Training with Lightning: a module for any model that holds `DEQ` layers, and its companions."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deq.training.callbacks.solve_monitor import SolveMonitor
    from deq.training.datamodule import DataModule
    from deq.training.module import DEQModule
    from deq.training.tasks.base import Task
    from deq.training.tasks.classification import ClassificationTask
    from deq.training.tasks.segmentation import SegmentationTask

__all__ = [
    "ClassificationTask",
    "DEQModule",
    "DataModule",
    "SegmentationTask",
    "SolveMonitor",
    "Task",
]

# Lightning takes seconds to import, and most of the commands don't need it.
_LAZY = {
    "ClassificationTask": "tasks.classification",
    "DEQModule": "module",
    "DataModule": "datamodule",
    "SegmentationTask": "tasks.segmentation",
    "SolveMonitor": "callbacks.solve_monitor",
    "Task": "tasks.base",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
