"""Lightning validates under `torch.inference_mode`, where autograd normally can't be used."""

import collections

import pytest
import torch
from torch.testing import assert_close

import deq


def test_solvers_that_differentiate_take_inference_tensors_from_anywhere():
    with torch.inference_mode():
        x, rate = torch.tensor([[1.0, 2.0]]), torch.tensor([0.5, 0.75])
        solver = deq.AdjointBroyden(opa_every=2)
        layer = deq.DEQ(lambda z, x, rate: rate * z + x, solver, outer_loss=lambda z: (z * x).sum())
        assert_close(layer(x, rate=rate), x / (1 - rate), rtol=1e-4, atol=0)
        w = deq.minimize(lambda w: (w * rate[:2] - x[0]).square().sum(), torch.zeros(2)).value
        assert_close(w, x[0] / rate, rtol=1e-4, atol=0)


@torch.inference_mode()
def test_measures_of_the_jacobian_match_their_closed_forms():
    z, rate = torch.ones(1, 2), torch.tensor([0.5, 0.75])
    assert_close(deq.jacobian_penalty(lambda z: rate * z, z), rate.square().mean())
    for radius in (deq.spectral_radius, deq.nonlinear_radius):
        assert_close(radius(lambda z: rate * z, z), torch.tensor([0.75]))
    bounds = deq.spectrum_bounds(lambda z: (rate * z * z).sum(), z)
    assert bounds == pytest.approx((1.0, 1.01 * 1.5), rel=1e-4)


@torch.inference_mode()
def test_what_needs_the_callers_gradients_says_so():
    with pytest.raises(RuntimeError, match="optimize needs gradients"):
        deq.bilevel.optimize(torch.dist, torch.dist, torch.zeros(1), torch.ones(1))
    with pytest.raises(RuntimeError, match="diagnose needs gradients"):
        deq.diagnose(deq.DEQ(torch.add), [torch.ones(1)], lambda model, x: model(x).sum())


@torch.inference_mode()
def test_named_tuples_reach_a_cell_that_is_differentiated():
    given = collections.namedtuple("Given", "x rate")(torch.ones(1, 2), torch.full((2,), 0.5))

    class Scale(torch.autograd.Function):  # It saves its input without a torch function.
        @staticmethod
        def forward(ctx, z, rate):
            ctx.save_for_backward(rate)
            return z * rate

        @staticmethod
        def backward(ctx, v):
            return v * ctx.saved_tensors[0], None

    def f(z, given):
        return Scale.apply(z, given.rate) + given.x

    solution = deq.fixed_point(f, 0 * given.x, (given,), solver=deq.AdjointBroyden())
    assert_close(solution.value, 2 * given.x)
