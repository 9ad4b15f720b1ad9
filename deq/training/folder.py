"""A run's folder: naming it, locking it, and finding where it left off."""

from __future__ import annotations

import filecmp
import glob
import hashlib
import itertools
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from deq._core.advice import log_warning
from deq.checkpoint.files import DamagedFile
from deq.checkpoint.format import read_checkpoint
from deq.config.schema import Config, RunConfig
from deq.training.metrics_file import METRICS
from deq.training.plan import has_finished
from deq.training.settings import changed_settings, hyperparameters

LAST, PREVIOUS, BEST, WARMUP = "last.ckpt", "previous.ckpt", "best.ckpt", "warmup.ckpt"
CHECKPOINTS = (LAST, PREVIOUS, BEST, WARMUP)
"""In the order in which a run tries to resume from them."""


def check_name(run: RunConfig) -> None:
    """Raise if a new run would lie outside `run.root`. Earlier releases made such runs."""
    if run.name is None:
        return
    name, root = Path(os.path.normpath(run.name)), Path(run.root).expanduser()
    folder = Path(os.path.abspath(root / name))
    is_inside = Path(os.path.abspath(root)) in folder.parents
    if not (is_inside or name == Path() or (folder / LAST).exists()):
        raise ValueError(
            f"run.name {run.name} leads outside run.root; for that folder, pass --run.root "
            f"{folder.parent} --run.name {folder.name}"
        )


def make_folder(
    config: Config, recipe: str, has_our_data: Callable[[dict[str, Any]], bool] = lambda _: False
) -> Path:
    """The named run's folder, the SLURM job's, or a new one. `has_our_data` takes a checkpoint."""
    root, name = Path(config.run.root).expanduser(), config.run.name
    if name is None and "SLURM_JOB_ID" in os.environ:
        # A requeued job keeps its number; the digest tells apart the commands within one job.
        # Defaults are left out, so that a release which adds a key keeps the folder.
        usual, data = hyperparameters(Config()), config.data
        chosen = sorted((k, v) for k, v in hyperparameters(config).items() if v != usual.get(k))
        identity: tuple[Any, ...] = (chosen, data.root, config.run.finetune)
        identity += tuple(filter(None, (config.run.branch, data.image_folder, data.mask_folder)))
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:8]
        name = f"{recipe}-job{os.environ['SLURM_JOB_ID']}-{digest}"
        if os.environ.get("SLURM_RESTART_COUNT", "0") != "0" and not (root / name).exists():
            name = _before_the_requeue(config, root, has_our_data) or name
    if name is not None:
        (root / name).mkdir(parents=True, exist_ok=True)
        return root / name
    stem = f"{recipe}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = root / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            if not root.is_dir():
                raise
            continue
        return folder
    raise AssertionError("unreachable")


def _before_the_requeue(
    config: Config, root: Path, has_our_data: Callable[[dict[str, Any]], bool]
) -> str | None:
    """The folder of this job's run, if only its paths have changed: a job may copy its files to a
    new place at each start."""
    others = []
    for folder in job_folders(root):
        if (checkpoint := first_that_opens(folder)) is None or not checkpoint["training"]:
            continue
        saved = Config.from_dict(checkpoint["config"])
        changes = changed_settings(saved, config) + [
            f"run.{key} was {old}, is {new}"
            for key in ("finetune", "branch")
            if not _is_moved(old := getattr(saved.run, key), new := getattr(config.run, key))
        ]
        if not changes and has_our_data(checkpoint):
            return folder.name
        if not has_finished(checkpoint):
            others.append(f"{folder} ({'; '.join(changes) or 'its data was another'})")
    if others:
        log_warning(
            f"This job was requeued, but starts a new run. It has left unfinished {others[-1]}",
            "a-requeued-job-starts-again",
        )
    return None


def _is_moved(old: str | None, new: str | None) -> bool:
    """Whether two paths may stand for one file."""
    if old is None or new is None or old == new:
        return old == new
    try:
        return filecmp.cmp(branch_point(old), branch_point(new), shallow=False)
    except OSError:
        return not Path(old).exists() and (Path(old).name == Path(new).name or Path(new).is_dir())


def job_folders(root: Path) -> list[Path]:
    """Those of this SLURM job's runs."""
    return sorted(root.glob(f"*-job{glob.escape(os.environ['SLURM_JOB_ID'])}-*"))


def lock_folder(folder: Path) -> FileLock:
    """Lock the folder, so that a command submitted twice doesn't write to it twice."""
    lock = FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        lock.acquire(timeout=2)
    except Timeout:
        raise ValueError(f"another process is running {folder}; choose another run.name") from None
    except (OSError, NotImplementedError):  # some cluster file systems have no locks
        log_warning(
            f"{folder} cannot be locked: take care not to run it twice at once",
            "the-folder-cannot-be-locked",
        )
    return lock


@contextmanager
def turn_to_save(folder: Path, is_first_rank: bool) -> Iterator[None]:
    """Let one failing rank write at a time. The others wait, since their exit would end the job.
    Where the file system has no locks, it raises on all ranks but the first."""
    lock = FileLock(folder / ".saving.lock", fallback_to_soft=False)
    try:
        lock.acquire(timeout=600)
    except (OSError, NotImplementedError):
        if not is_first_rank:
            raise
    try:
        yield
    finally:
        lock.release()


def first_that_opens(folder: Path) -> dict[str, Any] | None:
    """The checkpoint that a run would resume from. This changes nothing in the folder."""
    for name in CHECKPOINTS:
        with suppress(OSError, ValueError):
            return read_checkpoint(folder / name)
    return None


def saved_step(folder: Path) -> int:
    """The step that a run would resume from."""
    checkpoint = first_that_opens(folder)
    return 0 if checkpoint is None else checkpoint["training"]["progress"]["step"]


def keep_logs(folder: Path) -> Path:
    """Copy a run's logs and config to a new folder inside it."""
    copy = next(p for n in itertools.count(1) if not (p := folder / f"earlier-{n}").exists())
    copy.mkdir()
    for path in (folder / name for name in (METRICS, "config.yaml", "tensorboard")):
        if path.exists():
            (shutil.copytree if path.is_dir() else shutil.copy)(path, copy / path.name)
    return copy


def latest_checkpoint(folder: Path) -> Path | None:
    """The newest checkpoint that opens. Damaged ones before it are set aside."""
    damaged: list[Path] = []
    for path in (folder / name for name in CHECKPOINTS):
        if not path.exists():
            continue
        try:
            read_checkpoint(path)
        except DamagedFile:
            damaged.append(path)
            continue
        for other in damaged:
            log_warning(
                f"{other} is damaged; resuming from {path.name} instead", "a-checkpoint-is-damaged"
            )
            other.replace(other.with_suffix(f".damaged-{time.time_ns()}"))
        return path
    if damaged:
        raise ValueError(f"every checkpoint in {folder} is damaged; choose another run.name")
    if not (folder / "config.yaml").exists() and any(p.name[0] != "." for p in folder.iterdir()):
        raise ValueError(f"{folder} holds other files; choose another run.name")
    return None


def branch_point(source: str) -> Path:
    """The checkpoint that `run.branch` stands for."""
    path = Path(source).expanduser()
    return path / WARMUP if path.is_dir() else path


def check_same_run(saved: dict[str, Any], config: Config, folder: Path) -> None:
    """Raise unless `config` continues the run that was started with `saved`."""
    changes, source = changed_settings(before := Config.from_dict(saved), config), config.run.branch
    if source and not _is_moved(before.run.branch, source):
        changes.append(f"run.branch was {before.run.branch}, is {source}")
    if changes:
        raise ValueError(
            f"{folder} holds a run with other settings ({'; '.join(changes)}); choose another "
            "run.name, with --finetune to start from its weights"
        )
