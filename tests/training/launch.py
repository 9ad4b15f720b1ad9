"""`deq-train` with a fault on the last rank: `FAULT="SIGKILL 5"` or `FAULT="nan 3"`."""

import atexit
import multiprocessing
import os
import signal
import time
from functools import partial
from pathlib import Path

import torch
from torch import distributed

from deq.cli.main import main
from deq.training.run_module import RunModule
from deq.training.signals import SIGNALS

original = RunModule.training_step
kind, step = os.environ.get("FAULT", "none -1").split()


def report_gloo(when):
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    print(f"Gloo {when}: {any('gloo' in name for name in names)}", flush=True)


def record_collectives(module):
    """Print each collective that Python makes from now on. DDP makes its own from C++."""
    if hasattr(module, "recording"):
        return
    module.recording = True

    def record(name, original, *args, **keywords):
        waits = "" if keywords.get("async_op") else ", waiting"
        print(f"Step {module.global_step}: {name}{waits}", flush=True)
        return original(*args, **keywords)

    for name in ("all_reduce", "all_gather_object", "broadcast_object_list", "barrier"):
        setattr(distributed, name, partial(record, name, getattr(distributed, name)))


def training_step(self, batch, index):
    if self.global_step == int(step) and self.global_rank == self.plan.world - 1:
        if kind == "nan":
            batch = batch[0] * float("nan"), batch[1]
        elif kind == "parent":  # as a scheduler does that signals torchrun alone
            os.kill(parent := os.getppid(), signal.SIGUSR1)
            while os.getppid() == parent:
                time.sleep(0.05)
        elif kind == "memory":
            raise torch.OutOfMemoryError
        elif kind == "worker":
            for child in multiprocessing.active_children():
                child.kill()
        elif kind == "threads":
            report_gloo("in training")
            atexit.register(report_gloo, "at exit")
        elif kind == "collectives":
            record_collectives(self)
        elif kind == "twice":
            for _ in range(2):
                signal.raise_signal(signal.SIGINT)
        elif kind in ("SIGKILL", "SIGINT") or self.plan.world == 1:
            os.killpg(0, getattr(signal, kind))  # as a scheduler does: loading processes too
        else:
            os.kill(os.getpid(), getattr(signal, kind))
    return original(self, batch, index)


RunModule.training_step = training_step

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # even if the tests ignore it
    signal.signal(signal.SIGHUP, signal.SIG_IGN if "NOHUP" in os.environ else signal.SIG_DFL)
    before = [signal.getsignal(number) for number in SIGNALS]
    code = main()
    if kind == "handlers":
        print(f"Handlers kept: {before == [signal.getsignal(number) for number in SIGNALS]}")
    raise SystemExit(code)
