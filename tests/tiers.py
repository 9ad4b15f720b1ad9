"""Split a test's cases between the default tier and the slow one."""

import pytest


def slow(*cases):
    """Cases for `parametrize` that only the slow tier runs. A tuple holds several arguments."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*row, marks=pytest.mark.slow) for row in rows]
