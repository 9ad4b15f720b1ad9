import os
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=12, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Refuse values drawn at import: they come before any seed, so they differ between runs."""
    before = torch.get_rng_state()
    report = yield
    if not torch.equal(before, torch.get_rng_state()):
        report.outcome = "failed"
        report.longrepr = f"{collector.nodeid} draws random numbers at import; do that in the test"
    return report


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def reference_data():
    """A folder with the larger reference files, which are not part of the project."""
    if "DEQ_REFERENCE_DATA" not in os.environ:
        pytest.skip("DEQ_REFERENCE_DATA is not set")
    return Path(os.environ["DEQ_REFERENCE_DATA"])
