"""What a run's folder says about its result and its cost."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from deq.config.schema import Config
from deq.data.files import entries, require_folder
from deq.training import folder as folders
from deq.training.metrics_file import METRICS, read_rows
from deq.training.plan import has_finished, planned_steps
from deq.training.settings import settings as settings_of

# Each cost, with its column of the log and the factor to its unit.
_COSTS = {
    "forward_ms": ("time/forward", 1000),
    "backward_ms": ("time/backward", 1000),
    "evaluations": ("train/evaluations", 1),
    "solver_steps": ("train/steps", 1),
    "peak_mib": ("memory/peak_mib", 1),
}
FIGURES = ("score", *_COSTS)
# These change neither what a run learns nor the cost of its forward and backward pass.
_INCIDENTAL = (
    *("seed", "run.", "data.root", "data.cache", "data.workers", "data.max_unreadable"),
    *("data.image_folder", "data.mask_folder", "deq.eval_budgets"),
    *("trainer.logger", "trainer.log_every_n_steps", "trainer.enable_progress_bar"),
    *("trainer.check_val_every_n_epoch", "deq.check_gradient_every"),
)


@dataclass
class Run:
    """`problem` says why the run is no result, if it isn't. `metric` is what its score measures."""

    folder: Path
    problem: str | None = None
    seed: int | None = None
    metric: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    root: str | None = None
    figures: dict[str, float | None] = field(default_factory=dict)


def find_runs(paths: Iterable[Path]) -> list[Path]:
    """The runs that are named, or that lie in a folder that is, each once."""
    found: dict[Path, Path] = {}
    for path in paths:
        path = path.parent if path.is_file() and _is_run(path.parent) else path
        require_folder(path, "the run")
        if not (runs := _runs_in(path, 3)):
            raise ValueError(f"{path} is no run's folder, and holds none")
        found = {run.resolve(): run for run in runs} | found
    return sorted(found.values())


def _runs_in(path: Path, depth: int) -> list[Path]:
    if _is_run(path):
        return [path]
    inner = [Path(entry.path) for entry in entries(path, False) if entry.is_dir() and depth]
    return [run for each in inner for run in _runs_in(each, depth - 1)]


def _is_run(path: Path) -> bool:
    has_log = (path / "config.yaml").exists() and (path / METRICS).exists()
    return has_log or any((path / name).exists() for name in folders.CHECKPOINTS)


def read_run(folder: Path) -> Run:
    """It takes the settings from the checkpoint, which no later start can have changed."""
    if (checkpoint := folders.first_that_opens(folder)) is None or not checkpoint["training"]:
        return Run(folder, "it has no checkpoint of a run" if folder.exists() else "it never began")
    training, config = checkpoint["training"], Config.from_dict(checkpoint["config"])
    progress, rows = training["progress"], read_rows(folder)
    settings = {k: v for k, v in settings_of(config).items() if not k.startswith(_INCIDENTAL)}
    settings |= {"run.finetune": config.run.finetune, "run.branch": training.get("late_branch")}
    usual = "miou" if config.data.labels == "masks" else "top1"
    metric = training.get("monitor") or ("score" if config.task.class_path else usual)
    data = {"images": training["data"]["training"], "classes": checkpoint["class_names"]}
    data |= {"labels": training["data"].get("labels"), "pixels": training.get("fingerprint")}
    run = Run(folder, None, config.seed, metric, settings, data, config.data.root)
    if config.run.warmup_only and not has_finished(checkpoint):
        run.problem = "it is a warm-up"
    elif not has_finished(checkpoint):
        run.problem = f"unfinished, at step {progress['step']} of {planned_steps(checkpoint)}"
    elif (seen := progress["val_images"]) < 0.99 * _validation_images(config, training):
        run.problem = (
            f"its score is on only {seen:,} of {_validation_images(config, training):,} images"
        )
    elif not math.isfinite(progress["top1"]):
        run.problem = "its score is not finite"
    else:
        run.figures = {"score": progress["top1"]} | _costs(rows)
    return run


def _validation_images(config: Config, training: dict[str, Any]) -> int:
    """How many a validation should have counted, or 0 if that isn't known."""
    is_known = not (config.data.class_path or config.trainer.limit_val_batches)
    return training["data"].get("validation", 0) if is_known else 0


def _costs(rows: list[dict[str, str]]) -> dict[str, float | None]:
    """After the warm-up. The median of the rows leaves out compiling and a busy machine."""
    rows = [row for row in rows if row.get("lr")]
    rows = [row for row in rows if _number(row.get("equilibrium"))] or rows
    costs: dict[str, float | None] = {}
    for name, (column, factor) in _COSTS.items():
        values = [x for row in rows if (x := _number(row.get(column))) is not None]
        pooled = max if name == "peak_mib" else statistics.median
        costs[name] = factor * pooled(values) if values else None
    return costs


def _number(cell: str | None) -> float | None:
    try:
        number = float(cell or "")
    except ValueError:
        return None
    return number if math.isfinite(number) else None
