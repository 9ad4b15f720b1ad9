"""Which solvers let a later position of a sequence affect an earlier one."""

import pytest
import torch
from torch import nn

import deq


def leak(solver, backward=None, **options):
    """How far the first positions' outputs move when the last ones' inputs change."""
    torch.manual_seed(0)
    block = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True)
    mask = nn.Transformer.generate_square_subsequent_mask(10)
    layer = deq.DEQ(lambda z, x: block(z + x, mask), solver, backward, **options)
    first = torch.randn(16, 10, 8)
    second = torch.cat([first[:, :5], 3 * torch.randn(16, 5, 8)], 1)
    return (layer(first) - layer(second))[:, :5].abs().max().item()


@pytest.mark.parametrize("kind", [deq.Picard, deq.Reversible])
@pytest.mark.parametrize(
    "backward", [deq.Implicit(), deq.Phantom(2, 1.0), deq.Unrolled()], ids=repr
)
def test_a_fixed_number_of_plain_steps_is_causal(kind, backward):
    assert leak(kind(max_steps=5, tol=0, keep_best=False), backward) == 0


@pytest.mark.parametrize("kind", [deq.Broyden, deq.AdjointBroyden, deq.Anderson])
def test_shared_coefficients_leak_until_the_solve_converges(kind):
    assert leak(kind(max_steps=4, tol=0, keep_best=False), deq.JacobianFree()) > 1e-3
    assert leak(kind(max_steps=100, tol=1e-6), deq.JacobianFree()) < 1e-4


def test_a_tolerance_leaks_about_as_much_as_it_allows():
    assert 1e-4 < leak(deq.Picard(max_steps=100, tol=1e-2), deq.JacobianFree()) < 0.2
