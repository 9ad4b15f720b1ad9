"""Load batches, in this process or in workers that survive a job's signals."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from deq._core.advice import log_warning
from deq.data.dataset import ArrayDataset, Batch, BatchDataset
from deq.data.sampler import BatchIndices

_MOST_DEATHS = 3
_SIGNS_OF_DEATH = ("DataLoader worker (pid", "Pin memory thread exited", "shared memory", "/torch_")


class WorkersDied(RuntimeError):
    """The loading processes died several times in one pass."""


def load_batches(
    data: BatchDataset, sampler: Sequence[BatchIndices], workers: int | None, pin: bool = False
) -> Iterator[Batch]:
    """The batches that `sampler` lists, in order."""
    if isinstance(data, ArrayDataset):
        workers = 0
    elif workers is None:
        workers = min(cores(), 8)
    return surviving(partial(create_loader, data, workers=workers, pin=pin), sampler)


def surviving(
    make_loader: Callable[[Any], DataLoader[Any]], sampler: Sequence[Any]
) -> Iterator[Any]:
    """The batches of `make_loader(sampler)`. A loading process that dies is replaced."""
    done = deaths = 0
    while done < len(sampler):
        loader = make_loader(sampler[done:])
        try:
            for batch in _start(loader):
                done += 1
                yield batch
        # The last three come from fetching a batch whose worker has died since it sent it.
        except (RuntimeError, ConnectionError, EOFError, FileNotFoundError) as error:
            is_own = "in DataLoader worker process" in str(error) or not loader.num_workers
            is_death = not (isinstance(error, RuntimeError) or is_own)
            if not (is_death or any(sign in str(error) for sign in _SIGNS_OF_DEATH)):
                raise
            if (deaths := deaths + 1) == _MOST_DEATHS:
                raise WorkersDied(
                    f"a DataLoader worker died {deaths} times, most likely for lack of memory or "
                    "shared memory (--ipc host in Docker); give the job more, or lower data.workers"
                ) from error
            log_warning("A loading process died, and was replaced", "a-loading-process-died")


def _start(loader: DataLoader[Any]) -> Iterator[Any]:
    """torch would report a dead worker from a signal handler, in the middle of a step. Without the
    handler, it does so when the batch is asked for."""
    if not hasattr(signal, "SIGCHLD"):
        return iter(loader)
    before, batches = signal.getsignal(signal.SIGCHLD), iter(loader)
    if signal.getsignal(signal.SIGCHLD) is not before:
        with suppress(TypeError):  # The earlier handler was not Python's.
            signal.signal(signal.SIGCHLD, before)
    return batches


def create_loader(
    data: Dataset[Any],
    sampler: Iterable[Any],
    workers: int,
    pin: bool = False,
    worker_init: Callable[[int], None] | None = None,
    **options: Any,
) -> DataLoader[Any]:
    """For a data set whose items are whole batches. `options` go to the `DataLoader`."""
    return DataLoader(
        data,
        batch_size=None,
        sampler=sampler,
        collate_fn=_unchanged,
        num_workers=workers,
        pin_memory=pin,
        worker_init_fn=partial(_start_worker, then=worker_init),
        generator=torch.Generator(),
        **options,
    )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _unchanged(batch: Any) -> Any:
    return batch


def _start_worker(number: int, then: Callable[[int], None] | None = None) -> None:
    """Make a loading process fit for a job. `then` is the user's own `worker_init_fn`."""
    # A forked process can't use CUDA, and would abort if it collected its parent's GPU garbage.
    gc.freeze()
    _ignore_job_signals()
    if then is not None:
        then(number)


def _ignore_job_signals() -> None:
    """A scheduler or terminal signals every process of a job. A loading process must last until
    the step is saved, so it obeys its parent's SIGTERM alone."""
    if not hasattr(signal, "sigwaitinfo"):
        return
    parent = multiprocessing.parent_process()
    signals = {signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP}
    assert parent is not None
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)

    def wait() -> None:
        while True:
            received = signal.sigwaitinfo(signals)
            if (received.si_pid, received.si_signo) == (parent.pid, signal.SIGTERM):
                os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
