"""Callbacks that keep a job where a test wants it."""

import atexit
import os
import signal
import time
from pathlib import Path

import pytorch_lightning as pl


class Slow(pl.Callback):
    """In a job's first start, steps from the fourth on take a second, so that an event finds it."""

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step >= 3 and "SLURM_RESTART_COUNT" not in os.environ:
            Path(f"seed{module.seed}-rank{trainer.global_rank}.pid").write_text(str(os.getpid()))
            time.sleep(0 if Path("hurry").exists() else 1)


class Limit(pl.Callback):
    """Each run of the second seed meets the time limit once."""

    def on_train_start(self, trainer, module):
        if module.seed == 1 and "SLURM_RESTART_COUNT" not in os.environ:
            signal.raise_signal(signal.SIGUSR1)


class NeverReady(pl.Callback):
    def __init__(self):
        time.sleep(280)


class SignalAtExit(pl.Callback):
    def teardown(self, *_, **__):
        atexit.register(os.kill, os.getpid(), signal.SIGUSR1)
