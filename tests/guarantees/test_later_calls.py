"""What the cell did in its first call is not assumed of the later ones."""

import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import each_solver, inputs, iterated, square_loss

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@each_solver()
@pytest.mark.parametrize("start", [2, 4])
@torch.no_grad()
def test_a_cell_that_begins_to_write_into_the_state(pairing, start):
    calls, x = itertools.count(1), inputs()

    def cell(z, x):
        return torch.sin((z.mul_(0.5) if next(calls) >= start else z * 0.5) + x)

    exact = iterated(lambda z: torch.sin(z / 2 + x), 0 * x)
    assert_close(pairing.layer(cell, strict=True)(x), exact)


def test_one_that_writes_only_when_it_is_too_late_to_begin_again_is_refused():
    calls = itertools.count(1)

    def cell(z, x):  # Phantom's own steps are the last two calls.
        return (z.mul_(0.5) if next(calls) > 3 else z * 0.5) + x

    layer = deq.DEQ(cell, deq.Picard(max_steps=2, tol=0, keep_best=False), deq.Phantom(steps=2))
    with pytest.raises(ValueError, match="in some calls only"):
        layer(inputs())


@torch.no_grad()
def test_a_cell_that_begins_to_write_into_its_input_is_refused():
    calls = itertools.count(1)
    with pytest.raises(ValueError, match=r"writes into args\[0\]"):
        deq.DEQ(lambda z, x: z / 2 + (x.mul_(0.999) if next(calls) == 3 else x))(inputs())


@pytest.mark.parametrize("start", [2, 5])
def test_dropout_that_begins_later_settles_on_one_mask(start):
    calls, x = itertools.count(1), inputs(8)

    def cell(z, x):
        return torch.tanh(nn.functional.dropout(z, training=next(calls) >= start) / 4 + x)

    assert deq.DEQ(cell, deq.Picard()).solve(x).converged.all()


def test_modules_and_cached_values_that_a_shortcut_skips():
    norm, linear, x = nn.BatchNorm1d(6).double(), nn.Linear(6, 6).double(), inputs(8)
    cache = {}

    def cell(z, x, zero=False):
        if zero:
            return torch.tanh(x)
        shift = cache.setdefault("shift", linear(x) if not cache else None)
        return torch.tanh(norm(z + x) / 8 + shift)

    z = deq.DEQ(cell)(x, first={"zero": True})
    assert norm.num_batches_tracked == 1
    found = torch.autograd.grad(square_loss(z), linear.weight)
    cache.clear()
    exact = torch.autograd.grad(square_loss(iterated(cell, 0 * x, x, steps=40)), linear.weight)
    assert_close(found, exact)
