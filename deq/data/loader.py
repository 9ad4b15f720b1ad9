"""Load batches, in this process or in workers that survive a job's signals."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterable
from typing import Any

import torch
from torch.utils.data import DataLoader

from deq.data.dataset import ArrayDataset, Batch, BatchDataset
from deq.data.sampler import BatchIndices


def create_loader(
    data: BatchDataset, sampler: Iterable[BatchIndices], workers: int | None, pin: bool = False
) -> DataLoader[Batch]:
    """Load the batches that `sampler` lists, in order."""
    if isinstance(data, ArrayDataset):
        workers = 0
    elif workers is None:
        workers = min(cores(), 8)
    return DataLoader(
        data,
        batch_size=None,
        sampler=sampler,
        collate_fn=_unchanged,
        num_workers=workers,
        pin_memory=pin,
        worker_init_fn=_start_worker,
        generator=torch.Generator(),
    )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _unchanged(batch: Any) -> Any:
    return batch


def _start_worker(_: int) -> None:
    # A forked process can't use CUDA, and would abort if it collected its parent's GPU garbage.
    gc.freeze()
    _ignore_job_signals()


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
