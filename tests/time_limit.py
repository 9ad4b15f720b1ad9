"""pytest's `--minutes`, with which a tier ends in time on a machine of any speed."""

from time import monotonic

import pytest

SWEEPS = 7
REASON = "left out by --minutes"
DEADLINE = pytest.StashKey[float]()


def pytest_addoption(parser):
    parser.addoption("--minutes", type=float, help="skip the tests that haven't begun by then")


def pytest_configure(config):
    if (minutes := config.getoption("minutes")) is not None:
        config.stash[DEADLINE] = monotonic() + 60 * minutes


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Go through the tests several times, so that a run that is cut short has some of each file."""
    if DEADLINE in config.stash:
        items[:] = [item for sweep in range(SWEEPS) for item in items[sweep::SWEEPS]]


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if monotonic() > item.config.stash.get(DEADLINE, float("inf")):
        pytest.skip(REASON)


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", ())
    if count := sum(REASON in str(report.longrepr) for report in skipped):
        terminalreporter.write_line(f"NOT RUN: {count} tests were {REASON}", yellow=True)
