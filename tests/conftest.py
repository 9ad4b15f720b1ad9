import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=12, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def reference_data():
    """A folder with the larger reference files, which are not part of the project."""
    if "DEQ_REFERENCE_DATA" not in os.environ:
        pytest.skip("DEQ_REFERENCE_DATA is not set")
    return Path(os.environ["DEQ_REFERENCE_DATA"])
