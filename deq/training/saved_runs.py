"""What a command learns from the checkpoints that it may go on from, before it opens its data."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from deq.checkpoint.format import read_checkpoint
from deq.config.schema import Config, RunConfig
from deq.data.classes import numbered_classes
from deq.training.folder import WARMUP, branch_point, first_that_opens, job_folders
from deq.training.settings import BY_DATA, changed_settings


def _saved_runs(root: str, name: str | None) -> Iterator[dict[str, Any]]:
    """The checkpoints that a command might resume."""
    folders = [Path(root).expanduser() / name] if name is not None else []
    if name is None and "SLURM_JOB_ID" in os.environ:
        folders = job_folders(Path(root).expanduser())
    return filter(None, map(first_that_opens, folders))


def saved_configs(root: str, name: str | None) -> Iterator[dict[str, Any]]:
    """The configs of the saved runs that a command might resume."""
    return (checkpoint["config"] for checkpoint in _saved_runs(root, name))


def known_classes(run: RunConfig) -> Iterator[list[str]]:
    """The classes of the checkpoints that a run might go on from, in their order."""
    yield from (checkpoint["class_names"] for checkpoint in _saved_runs(run.root, run.name))
    if source := branch_point(run.branch) if run.branch else run.finetune:
        with suppress(OSError, ValueError):  # If the run needs it, that will be told.
            yield read_checkpoint(source)["class_names"]


def source_config(given: dict[str, Any], key: str, path: str | Path) -> tuple[dict[str, Any], bool]:
    """The config of the checkpoint at `path`, which `run.<key>` names, and whether it is that of
    the run to be resumed instead. Such a run has its own copy, so its source may be gone."""
    name = given.get("run.name")
    saved = saved_configs(given.get("run.root", "runs"), name)
    own = (config for config in saved if config["run"].get(key) == str(given[f"run.{key}"]))
    if name is not None and (config := next(own, None)):
        return config, True
    try:
        return read_checkpoint(path)["config"], False
    except (OSError, ValueError):
        if config := next(own, None):
            return config, True
        if Path(path).name == WARMUP and Path(path).parent.is_dir() and not Path(path).exists():
            raise FileNotFoundError(
                f"{Path(path).parent} has no {WARMUP}: its run has not ended a warm-up, is itself "
                "a branch, or is from an earlier release. Name another of its checkpoints"
            ) from None
        raise


def _differences(saved: dict[str, Any], config: Config) -> list[str]:
    """`changed_settings` for a config that the data has yet to fill in."""
    return changed_settings(Config.from_dict(saved), config, BY_DATA)


def would_resume(config: Config) -> bool:
    """Whether a saved run has these settings, apart from those that the data will fill in."""
    return any(not _differences(s, config) for s in saved_configs(config.run.root, config.run.name))


def check_would_resume(config: Config, folder: Path) -> None:
    """Raise if the folder holds a run with other settings."""
    if (saved := first_that_opens(folder)) and (changes := _differences(saved["config"], config)):
        raise ValueError(
            f"{folder} holds a run with other settings ({'; '.join(changes)}); move it away, or "
            "choose another run.name"
        )


def unnamed_class_count(config: Config) -> int | None:
    """How many classes the run that would resume has, if it knows them only by their numbers."""
    for checkpoint in _saved_runs(config.run.root, config.run.name):
        names = checkpoint["class_names"]
        if names == numbered_classes(len(names)) and not _differences(checkpoint["config"], config):
            return len(names)
    return None
