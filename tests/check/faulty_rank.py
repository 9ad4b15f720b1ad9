"""`deq-train` with the fault that `FAULT` names, on the second rank alone."""

import os

import torch

import deq
from deq.check import machine
from deq.cli.main import main
from deq.training.run_module import RunModule


def drift(module):
    with torch.no_grad():
        module.model.classifier.bias.add_(1)


if __name__ == "__main__":
    fault = os.environ["FAULT"] if os.environ.get("LOCAL_RANK") == "1" else None
    all_reduce_sum, check_folder = machine.all_reduce_sum, machine.check_folder
    if fault == "sum":
        machine.all_reduce_sum = lambda *args: [all_reduce_sum(*args)[0] + 1]
    elif fault == "gradient":
        deq.SHINE.adjoint = lambda _, v, system: v * (2 if v.dtype == torch.float32 else 1)
    elif fault == "folder":
        machine.check_folder = lambda folder, failure: check_folder(folder / "local", failure)
    elif fault == "weights":
        RunModule.on_train_end = drift
    raise SystemExit(main())
