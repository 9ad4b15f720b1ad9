"""Leaving converged samples out of the cell's batch."""

import pytest
import torch
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, Contraction, each_solver, inputs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def uneven(batch=16):
    """Inputs, and gains that make two samples far slower than the others."""
    gain = torch.full((batch, 1), 0.05, dtype=DOUBLE)
    gain[[3, 11]] = 1.0
    return 0.1 * inputs(batch).detach(), gain


@each_solver()
@torch.no_grad()
def test_the_results_are_the_same_for_fewer_rows(pairing):
    cell, (x, gain), rows = Contraction(rate=0.9), uneven(), []

    def f(z, x, *, extra):
        rows.append(len(x))
        return {"z": cell(extra["gain"] * z["z"], x) * extra["shared"]}

    call = {"z0": {"z": 0 * x}, "extra": {"gain": gain, "shared": torch.ones(6)}}
    options = {"outer_loss": lambda z: z["z"].sum()}
    whole = pairing.layer(f, **options).solve(x, **call)
    spent, rows[:] = sum(rows), []
    part = pairing.layer(f, drop_converged=True, **options).solve(x, **call)
    for name in ("value", "steps", "residual", "status", "trace"):
        assert_close(getattr(part, name), getattr(whole, name))
    if not isinstance(
        pairing.solver, deq.AdjointBroyden | deq.Newton
    ):  # they need products for every row
        assert sum(rows) < 0.75 * spent and min(rows) <= 4


@pytest.mark.parametrize("case", ["gradients", "dropout"])
def test_the_whole_batch_stays_where_it_must(case):
    (x, gain), rows = uneven(), set()

    def f(z, x, gain):
        rows.add(len(z))
        return torch.dropout(0.5 * gain * z, 0.2, case == "dropout") + x

    with torch.set_grad_enabled(case == "gradients"):
        assert deq.DEQ(f, deq.Picard(), drop_converged=True).solve(x, gain).converged.all()
    assert rows == {16}


@torch.no_grad()
def test_per_sample_data_in_a_closure_is_an_error():
    x, gain = uneven()
    with pytest.raises(ValueError, match="drop_converged"):
        deq.DEQ(lambda z, x: 0.5 * gain * z + x, deq.Picard(), drop_converged=True)(x)


@torch.no_grad()
def test_tied_rows_are_still_noticed():
    x, gain = uneven()

    def f(z, x, gain):
        return 0.6 * gain * z + 1e-3 * z.mean(0) + x

    layer = deq.DEQ(f, deq.Picard(tol=1e-7), drop_converged=True)
    exact = torch.linalg.solve(torch.diag(1 - 0.6 * gain[:, 0]) - 1e-3 / 16, x)
    with pytest.warns(RuntimeWarning, match="drop_converged"):
        assert_close(layer(x, gain), exact, atol=1e-6, rtol=0)
