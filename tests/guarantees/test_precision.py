"""Half precision: where a solve stops, and what its estimate learns on the way."""

import pytest
import torch
from torch import nn

import deq
from deq import Status
from tests.problems import (
    Contraction,
    autocast,
    each_solver,
    inputs,
    iterated,
    pairings,
    relative_error,
    square_loss,
    value_and_gradient,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@each_solver()
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_a_half_precision_state_stops_at_its_precision_without_extra_steps(pairing, dtype):
    cell, x = Contraction(256, dtype=torch.float32), inputs(8, 256, torch.float32)
    eps, exact = torch.finfo(dtype).eps, iterated(cell, 0 * x, x, steps=30)
    full = pairing.with_solvers(tol=eps / 2).layer(cell).solve(x)
    half = pairing.with_solvers(tol=eps / 8).layer(cell.to(dtype)).solve(x.to(dtype))
    assert half.evaluations <= full.evaluations + 1
    assert relative_error(half.value.float(), exact) < 2 * eps
    assert half.status.eq(Status.ROUNDING).all() and not half.converged.any()


def test_the_default_tolerance_takes_a_slow_cell_below_that_precision():
    x = torch.randn(4, 32).bfloat16()
    solution = deq.DEQ(lambda z, x: z + (x - z) / 32, deq.Picard(max_steps=300)).solve(x)
    assert solution.residual.max() < torch.finfo(x.dtype).eps / 2


def test_a_state_that_is_partly_float32_is_solved_further():
    x = inputs(4, 64, torch.float32), torch.ones(4, 1, dtype=torch.bfloat16)
    solution = deq.DEQ(lambda z, x: (torch.tanh(z[0] / 2 + x[0]), x[1])).solve(x)
    assert solution.status.eq(Status.CONVERGED).all() and solution.residual.max() <= 1e-5


@pytest.mark.parametrize("solver", [deq.Broyden(), deq.Anderson()], ids=["broyden", "anderson"])
def test_shines_estimate_learns_nothing_from_rounding(solver):
    linear, x = nn.Linear(64, 64), torch.randn(4, 64)
    layer = deq.DEQ(lambda z, x: torch.tanh(linear(z) / 4 + x), solver, deq.SHINE())
    with autocast(x):
        z = layer(x)
    solutions = z, iterated(layer.cell, 0 * x, x, steps=20)
    found, exact = (torch.autograd.grad(square_loss(z), linear.weight)[0] for z in solutions)
    assert relative_error(found, exact) < 0.15  # SHINE's own error here is about 0.1.


@pairings()
def test_a_float16_state_whose_squares_overflow(pairing):
    x = 4000 * torch.randn(2, 512).clamp(-3, 3)
    layer = pairing.with_solvers(max_steps=8).layer(
        lambda z, x: z.roll(1, 1) / 4 + x, outer_loss=lambda z: z.float().sum()
    )
    scale = 2.0**-20  # as loss scaling would choose for so large a gradient
    expected = value_and_gradient(layer, x, scale)
    half = x.half().requires_grad_()
    z = layer(half)
    (gradient,) = torch.autograd.grad(z, half, (2 * scale * (z.float() - 1)).half())
    assert relative_error(z.float(), expected[0]) < 2e-3
    assert relative_error(gradient.float(), expected[1]) < (0.01 if pairing.exact else 0.3)
