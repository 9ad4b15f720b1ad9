"""pytest's `--gpu`, which runs the tests marked `cuda` and the guarantees on a GPU."""

import importlib
import sys
from contextlib import ExitStack, contextmanager, nullcontext
from functools import wraps
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

from tests.simulated import device, library

GUARANTEES = Path(__file__).parents[1] / "guarantees"
FACTORIES = "arange empty eye full linspace logspace ones rand randn tensor zeros"
# Whose new tensors go to the GPU. The package's don't, so that a missing `device=` there shows.
MOVED = ("tests.guarantees.", "tests.problems", "torch.nn.modules.", "torch.nn.parameter")


def pytest_addoption(parser):
    parser.addoption(
        "--gpu",
        choices=[*device.CAPABILITIES, "real"],
        help="simulate this GPU, or use the real one, and mark the guarantees `cuda` too",
    )
    parser.addoption("--require-gpu", action="store_true", help="fail where it can't be had")


def _why_no_gpu(config):
    if config.getoption("gpu") in device.CAPABILITIES:
        return library.why_unavailable()
    return None if torch.cuda.is_available() else "needs a GPU, or --gpu v100 or a100"


def pytest_configure(config):
    reason = _why_no_gpu(config)
    if reason and config.getoption("require_gpu"):
        raise pytest.UsageError(reason)
    if not reason and config.getoption("gpu") in device.CAPABILITIES:
        device.install(config.getoption("gpu"))


def _moves(node):
    """Whether `node` is written for the default device, and is to run on the GPU."""
    wanted = node.config.getoption("gpu") and GUARANTEES in node.path.parents
    return wanted and not any(map(node.get_closest_marker, ("cpu", "cuda", "process")))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    moves = _moves(collector) and not _why_no_gpu(collector.config)
    with _tensors_on_the_gpu() if moves else nullcontext():  # for a file's constants
        return (yield)


def pytest_itemcollected(item):
    item.moves_to_gpu = _moves(item)
    if item.moves_to_gpu:
        item.add_marker("cuda")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    with _tensors_on_the_gpu() if item.moves_to_gpu else nullcontext():
        return (yield)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and (reason := _why_no_gpu(item.config)):
        pytest.skip(reason)
    if device.properties is not None and not torch.backends.python_native.triton.enabled:
        torch.backends.python_native.triton.enable()  # The command of an earlier test disabled it.


@contextmanager
def _tensors_on_the_gpu():
    def moving(factory):
        @wraps(factory)
        def make(*args, **keywords):
            caller = sys._getframe(1).f_globals.get("__name__", "")
            if keywords.get("device") is not None or not caller.startswith(MOVED):
                return factory(*args, **keywords)
            made = factory(*args, **keywords)  # on the CPU, for the same random numbers as there
            return made.detach().cuda().requires_grad_(made.requires_grad)

        return make

    # Forward mode would script these at its first use, and TorchScript can't read our factories.
    importlib.import_module("torch._decomp.decompositions_for_jvp")
    with ExitStack() as stack:
        for name in FACTORIES.split():
            stack.enter_context(patch.object(torch, name, moving(getattr(torch, name))))
        yield


@pytest.fixture
def simulated():
    """The simulated device, for a test that counts its work or limits its memory."""
    if device.properties is None:
        pytest.skip("needs the simulated GPU")
    return device


@pytest.fixture
def compiler(monkeypatch):
    """Lets the simulated GPU compile kernels, for a test whose own code needs that."""
    monkeypatch.setattr(device, "has_compiler", True)
