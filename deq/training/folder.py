"""A run's folder: naming it, locking it, and finding where it left off."""

from __future__ import annotations

import glob
import hashlib
import itertools
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from deq._core.advice import log_warning
from deq.checkpoint.files import DamagedFile
from deq.checkpoint.format import read_checkpoint
from deq.config.schema import Config, flatten
from deq.options import parse, short_repr

LAST, PREVIOUS, BEST = "last.ckpt", "previous.ckpt", "best.ckpt"
# What may differ when a run resumes: where and how it runs, not what it learns.
_RUNTIME_KEYS = (
    *("run.", "deq.compile", "data.root", "data.workers", "data.max_unreadable"),
    *("data.device_batch_size", "trainer.accelerator", "trainer.devices", "trainer.num_nodes"),
    *("trainer.precision", "trainer.accumulate_grad_batches", "trainer.limit_val_batches"),
    *("trainer.check_val_every_n_epoch", "trainer.log_every_n_steps", "trainer.deterministic"),
    *("trainer.enable_progress_bar", "trainer.gradient_clip_val", "model.channels_last"),
    *("trainer.logger", "trainer.callbacks", "data.cache", "deq.cuda_graph"),
    "deq.check_gradient_every",
    "data.labels",  # The data settles it, and the data is checked.
)


def _hyperparameters(config: Config) -> dict[str, Any]:
    values = flatten(config.to_dict())
    # Without their defaults, so that a method which gains an argument is still the same.
    values |= {key: short_repr(parse(values[key])) for key in ("solver", "backward") if values[key]}
    return {key: value for key, value in values.items() if not key.startswith(_RUNTIME_KEYS)}


def make_folder(config: Config, recipe: str) -> Path:
    """The named run's folder, the SLURM job's, or a new one."""
    root, name = Path(config.run.root).expanduser(), config.run.name
    if name is None and "SLURM_JOB_ID" in os.environ:
        # A requeued job keeps its number; the digest tells apart the commands within one job.
        # Defaults are left out, so that a release which adds a key keeps the folder.
        usual = _hyperparameters(Config())
        chosen = sorted((k, v) for k, v in _hyperparameters(config).items() if v != usual.get(k))
        identity = (chosen, config.data.root, config.run.finetune)
        digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:8]
        name = f"{recipe}-job{os.environ['SLURM_JOB_ID']}-{digest}"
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


def latest_checkpoint(folder: Path) -> Path | None:
    """The newest checkpoint that opens. Damaged ones before it are set aside."""
    damaged: list[Path] = []
    for path in (folder / name for name in (LAST, PREVIOUS, BEST)):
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


def saved_configs(root: str, name: str | None, recipe: str) -> Iterator[dict[str, Any]]:
    """The configs of the saved runs that a command might resume."""
    folders = [Path(root).expanduser() / name] if name is not None else []
    if name is None and "SLURM_JOB_ID" in os.environ:
        pattern = glob.escape(f"{recipe}-job{os.environ['SLURM_JOB_ID']}-") + "*"
        folders = sorted(Path(root).expanduser().glob(pattern))
    for folder in folders:
        for file in (LAST, PREVIOUS, BEST):
            with suppress(OSError, ValueError):
                yield read_checkpoint(folder / file)["config"]
                break


def saved_finetuning_config(
    root: str, name: str | None, recipe: str, source: str
) -> dict[str, Any] | None:
    """The config of the run that would resume, if it began at `source` and has been saved."""
    found = saved_configs(root, name, recipe)
    return next((config for config in found if config["run"]["finetune"] == source), None)


def would_resume(config: Config, recipe: str) -> bool:
    """Whether a saved run has these settings, apart from those that the data will fill in."""
    by_data = ("data.mean", "data.std", "data.image_size", "data.num_classes")
    wanted = {k: v for k, v in _hyperparameters(config).items() if k not in by_data}
    saved = saved_configs(config.run.root, config.run.name, recipe)
    return any(wanted.items() <= _hyperparameters(Config.from_dict(s)).items() for s in saved)


def check_same_run(saved: dict[str, Any], config: Config, folder: Path) -> None:
    """Raise unless `config` continues the run that was started with `saved`."""
    before, now = _hyperparameters(Config.from_dict(saved)), _hyperparameters(config)
    if changes := [
        f"{key} was {before.get(key)}, is {now[key]}" for key in now if now[key] != before.get(key)
    ]:
        raise ValueError(
            f"{folder} holds a run with other settings ({'; '.join(changes)}); choose another "
            "run.name, with --finetune to start from its weights"
        )
