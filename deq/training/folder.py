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
from deq.config.schema import Config, RunConfig, flatten
from deq.data.classes import numbered_classes
from deq.options import parse, short_repr
from deq.training.plan import has_finished

LAST, PREVIOUS, BEST, WARMUP = "last.ckpt", "previous.ckpt", "best.ckpt", "warmup.ckpt"
CHECKPOINTS = (LAST, PREVIOUS, BEST, WARMUP)
"""In the order in which a run tries to resume from them."""
# What may differ when a run resumes: where and how it runs, not what it learns.
_RUNTIME_KEYS = (
    *("run.", "deq.compile", "data.root", "data.workers", "data.max_unreadable"),
    *("data.device_batch_size", "trainer.accelerator", "trainer.devices", "trainer.num_nodes"),
    *("trainer.precision", "trainer.accumulate_grad_batches", "trainer.limit_val_batches"),
    *("trainer.check_val_every_n_epoch", "trainer.log_every_n_steps", "trainer.deterministic"),
    *("trainer.enable_progress_bar", "trainer.gradient_clip_val", "model.channels_last"),
    *("trainer.logger", "trainer.callbacks", "data.cache", "deq.cuda_graph"),
    *("deq.check_gradient_every", "trainer.profiler", "deq.eval_budgets"),
    *("data.labels", "data.image_folder", "data.mask_folder"),  # The data itself is checked.
)
_BY_DATA = ("data.mean", "data.std", "data.image_size", "data.num_classes", "data.ignore_label")
_METHOD_KEYS = ("solver", "backward", "deq.")


def settings(config: Config) -> dict[str, Any]:
    """A config's values by dotted key, in a form to compare."""
    values = flatten(config.to_dict())
    # Without their defaults, so that a method which gains an argument is still the same.
    values |= {key: short_repr(parse(values[key])) for key in ("solver", "backward") if values[key]}
    return values


def _hyperparameters(config: Config) -> dict[str, Any]:
    return {k: v for k, v in settings(config).items() if not k.startswith(_RUNTIME_KEYS)}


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
        usual, data = _hyperparameters(Config()), config.data
        chosen = sorted((k, v) for k, v in _hyperparameters(config).items() if v != usual.get(k))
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
    for folder in _job_folders(root):
        if (checkpoint := first_that_opens(folder)) is None or not checkpoint["training"]:
            continue
        saved = Config.from_dict(checkpoint["config"])
        changes = _changes(saved, config) + [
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


def _job_folders(root: Path) -> list[Path]:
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
    for path in (folder / name for name in ("metrics.csv", "config.yaml", "tensorboard")):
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


def _saved_runs(root: str, name: str | None) -> Iterator[dict[str, Any]]:
    """The checkpoints that a command might resume."""
    folders = [Path(root).expanduser() / name] if name is not None else []
    if name is None and "SLURM_JOB_ID" in os.environ:
        folders = _job_folders(Path(root).expanduser())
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


def branch_point(source: str) -> Path:
    """The checkpoint that `run.branch` stands for."""
    path = Path(source).expanduser()
    return path / WARMUP if path.is_dir() else path


def _differences(saved: dict[str, Any], config: Config) -> list[str]:
    """`_changes` for a config that the data has yet to fill in."""
    return _changes(Config.from_dict(saved), config, _BY_DATA)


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


def _changes(saved: Config, config: Config, free: tuple[str, ...] = ()) -> list[str]:
    before, now = _hyperparameters(saved), _hyperparameters(config)
    changed = (key for key in now if now[key] != before.get(key) and not key.startswith(free))
    return [f"{key} was {before.get(key)}, is {now[key]}" for key in changed]


def check_branch(saved: dict[str, Any], config: Config) -> None:
    """Raise unless `config` differs from `saved` only as a branch may."""
    if changes := _changes(Config.from_dict(saved), config, _METHOD_KEYS):
        raise ValueError(
            f"a branch may change only the solver, the backward method and the deq keys "
            f"({'; '.join(changes)}); for other changes, start from the weights with --finetune"
        )


def check_same_run(saved: dict[str, Any], config: Config, folder: Path) -> None:
    """Raise unless `config` continues the run that was started with `saved`."""
    changes, source = _changes(before := Config.from_dict(saved), config), config.run.branch
    if source and not _is_moved(before.run.branch, source):
        changes.append(f"run.branch was {before.run.branch}, is {source}")
    if changes:
        raise ValueError(
            f"{folder} holds a run with other settings ({'; '.join(changes)}); choose another "
            "run.name, with --finetune to start from its weights"
        )
