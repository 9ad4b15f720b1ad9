"""A run's loggers. One that fails is reported, and the run goes on."""

from __future__ import annotations

import csv
import importlib.util
import io
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger, MLFlowLogger, TensorBoardLogger, WandbLogger

from deq._core.advice import log_warning
from deq.checkpoint.files import write_atomically
from deq.config.components import instantiate
from deq.config.schema import Config
from deq.training.metrics_file import METRICS, read_rows

_FIGURES = ("loss", "top1", "top5", "residual", "steps")
_COLUMNS = (
    *("step", "epoch", "equilibrium", "lr", "skipped", "unreadable"),
    *(f"train/{name}" for name in (*_FIGURES, "fell_back")),
    *(f"time/{name}" for name in ("data", "forward", "backward", "other")),
    *(f"val/{name}" for name in _FIGURES),
    *(f"{stage}/{name}" for stage in ("train", "val") for name in ("converged", "at_rounding")),
    *("train/evaluations", "time/images_per_second", "time/data_share", "memory/peak_mib"),
)


class ResumingCSVLogger(Logger):
    """Writes `metrics.csv`. Unlike Lightning's, it goes on with the file of a resumed run."""

    name = version = ""

    def __init__(self, folder: Path, step: int) -> None:
        self._path, self._columns = folder / METRICS, list(_COLUMNS)
        self._keep_until: int | None = step

    @property
    def save_dir(self) -> str:
        return str(self._path.parent)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self._rewrite([])  # They are in config.yaml, but this is when a run begins.

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        new = [name for name in metrics if name not in self._columns]
        if new or self._keep_until is not None:
            self._rewrite(new)
        try:
            with self._path.open("a", newline="", encoding="utf-8") as file:
                csv.DictWriter(file, self._columns).writerow({**metrics, "step": step})
        except OSError:
            self._keep_until = step  # so that half a row is removed before the next is added
            raise

    def _rewrite(self, new: list[str]) -> None:
        # Rows beyond the checkpoint will be logged again.
        last = float("inf") if self._keep_until is None else self._keep_until
        kept = [row for row in read_rows(self._path.parent) if int(row["step"]) <= last]
        columns = list(
            dict.fromkeys([*self._columns, *filter(None, kept[0] if kept else ()), *new])
        )
        writer = csv.DictWriter(buffer := io.StringIO(), columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(kept)
        write_atomically(self._path, buffer.getvalue().encode())
        self._columns, self._keep_until = columns, None


class GuardedLogger(Logger):
    """Stands for `logger`, and turns its exceptions into one warning."""

    def __init__(self, logger: Logger) -> None:
        self.logger, self._warned = logger, False

    def _call(self, method: str, *args: Any, **kwargs: Any) -> None:
        try:
            getattr(self.logger, method)(*args, **kwargs)
        except Exception as error:  # a service's client can raise anything
            if not self._warned:
                _report(type(self.logger).__name__, error)
            self._warned = True

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._call("log_metrics", metrics, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self._call("log_hyperparams", params, *args, **kwargs)

    def after_save_checkpoint(self, checkpoint_callback: Any) -> None:
        self._call("after_save_checkpoint", checkpoint_callback)

    def save(self) -> None:
        self._call("save")

    def finalize(self, status: str) -> None:
        self._call("finalize", status)

    name = property(lambda self: self.logger.name)
    version = property(lambda self: self.logger.version)
    save_dir = property(lambda self: self.logger.save_dir)
    log_dir = property(lambda self: self.logger.log_dir)

    def __getattr__(self, name: str) -> Any:
        if name == "logger":  # not set yet, as in a copy
            raise AttributeError(name)
        return getattr(self.logger, name)


def _report(name: str, error: BaseException) -> None:
    # Lightning blames the logged value for whatever TensorBoard raises, even for a full disk.
    if isinstance(error.__cause__, OSError):
        error = error.__cause__
    cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
    log_warning(
        f"{name} failed ({cause}), so its log will have gaps. Training goes on", "a-write-failed"
    )


@contextmanager
def quiet_tensorboard_thread() -> Iterator[None]:
    """TensorBoard's thread prints a traceback for an error that it also raises to its caller."""
    usual = threading.excepthook

    def hook(failure: Any) -> None:
        if not type(failure.thread).__module__.startswith("tensorboard."):
            usual(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = usual


def require_clients(config: Config) -> None:
    """Raise unless the clients of the services that the run logs to are installed."""
    for name in ("wandb", "mlflow"):
        if getattr(config.run, name) and importlib.util.find_spec(name) is None:
            raise ValueError(f"run.{name} needs its client; run `pip install {name}`")


def own_loggers(config: Config) -> list[Logger]:
    """Those of `trainer.logger`."""
    require_clients(config)
    home = "pytorch_lightning.loggers"
    return [instantiate(each, "trainer.logger", Logger, home) for each in config.trainer.logger]


def run_loggers(config: Config, folder: Path, step: int, own: list[Logger]) -> list[Logger]:
    """The loggers of the run in `folder`, which goes on from `step`. Only rank 0 has any."""
    makers: list[tuple[str, Callable[[], Logger]]] = [
        ("metrics.csv", partial(ResumingCSVLogger, folder, step))
    ]
    if config.run.wandb:
        makers.append(("W&B", partial(_wandb, config.run.wandb, folder)))
    if config.run.mlflow:
        makers.append(("MLflow", partial(_mlflow, config.run.mlflow, folder, config.run.root)))
    makers.append(("TensorBoard", partial(_tensorboard, folder, step)))
    makers += [(type(logger).__name__, partial(lambda made: made, logger)) for logger in own]
    loggers: list[Logger] = []
    for name, make in makers:
        try:
            hasattr(logger := make(), "experiment")  # This is when it connects.
            loggers.append(GuardedLogger(logger))
        except Exception as error:
            _report(name, error)
    return loggers


def _tensorboard(folder: Path, step: int) -> Logger:
    """TensorBoard reads its files in the order of the times in their names. If this node's clock is
    behind the last one's, the earlier files are dated back."""
    start, now = "events.out.tfevents.", int(time.time())
    files = sorted((folder / "tensorboard").glob(f"{start}[0-9]*.*"))
    if files and files[-1].name >= f"{start}{now:010d}":
        for stamp, path in enumerate(files, now - len(files)):
            rest = path.name.removeprefix(start).partition(".")[2]
            with suppress(OSError):
                path.rename(path.with_name(f"{start}{stamp:010d}.{rest}"))
    options: dict[str, Any] = {"purge_step": step + 1, "default_hp_metric": False}
    return TensorBoardLogger(folder, "", "tensorboard", **options)


def _wandb(project: str, folder: Path) -> Logger:
    """A resumed run goes on under the same id, which its folder keeps."""
    if not (path := folder / "wandb-id.txt").exists():
        write_atomically(path, uuid.uuid4().hex[:12].encode())
    return WandbLogger(folder.name, folder, project=project, id=path.read_text().strip())


def _mlflow(experiment: str, folder: Path, root: str) -> Logger:
    path, database = folder / "mlflow-id.txt", Path(root, "mlflow.db").expanduser().resolve()
    address = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{database}"
    known = path.read_text().strip() if path.exists() else None
    logger = _MLFlowLogger(experiment, folder.name, address, run_id=known)
    logger.resumed = known is not None
    write_atomically(path, str(logger.run_id).encode())
    return logger


class _MLFlowLogger(MLFlowLogger):
    resumed = False

    def log_hyperparams(self, params: Any) -> None:
        if not self.resumed:  # MLflow refuses a parameter that has changed, such as the devices.
            super().log_hyperparams(params)
