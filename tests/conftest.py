import logging
import os
import random
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

# The layer's tests also run where only torch is installed, so this file needs nothing else.
if find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile(
        "quick", max_examples=12, derandomize=True, deadline=None, database=None
    )
    settings.load_profile("quick")
torch.set_num_threads(1)
pytest_plugins = ["tests.simulated.plugin", "tests.time_limit"]


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Refuse values drawn at import: they come before any seed, so they differ between runs."""
    before = torch.get_rng_state()
    report = yield
    if not torch.equal(before, torch.get_rng_state()):
        report.outcome = "failed"
        report.longrepr = f"{collector.nodeid} draws random numbers at import; do that in the test"
    return report


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)
    torch.manual_seed(0)
    if find_spec("numpy"):
        import numpy as np

        np.random.seed(0)


@pytest.fixture(scope="session")
def reference_data():
    """A folder with the larger reference files, which are not part of the project."""
    if "DEQ_REFERENCE_DATA" not in os.environ:
        pytest.skip("DEQ_REFERENCE_DATA is not set")
    return Path(os.environ["DEQ_REFERENCE_DATA"])


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder with `tiny.yaml`, and class folders in `images`."""
    from tests.runs import TINY, make_folders

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    # The command, run by an earlier test, has taken the package's log away from pytest's.
    monkeypatch.setattr(logging.getLogger("deq"), "propagate", True)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "tiny.yaml").write_text(TINY)
    make_folders(tmp_path / "images")
    return tmp_path


@pytest.fixture
def command(here, capsys):
    """Run `deq-train` in this process."""
    from deq.cli.main import main

    def run(*words, code=0):
        capsys.readouterr()
        found = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert found == code, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def train(command):
    def run(*words, name="a", **options):
        return command(
            "-c", "tiny.yaml", "--data.root=images", f"--run.name={name}", *words, **options
        )

    return run
