"""The reversible solver against plain backpropagation through the same steps."""

import gc
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import Contraction, inputs, relative_error, square_loss

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def by_hand(f, x, beta, steps):
    y = z = torch.zeros_like(x)
    for _ in range(steps):
        y = (1 - beta) * y + beta * f(z, x)
        z = (1 - beta) * z + beta * f(y, x)
    return z


def reversible(f, beta, steps):
    solver = deq.Reversible(beta=beta, max_steps=steps, tol=0, keep_best=False)
    return deq.DEQ(f, solver, deq.Unrolled())


def error(cell, x, beta, steps):
    results = reversible(cell, beta, steps)(x), by_hand(cell, x, beta, steps)
    ours, exact = (torch.autograd.grad(square_loss(z), (x, cell.weight)) for z in results)
    return max(map(relative_error, (results[0], *ours), (results[1], *exact)))


@pytest.mark.parametrize(("beta", "steps"), [(0.8, 1), (0.8, 6), (0.5, 12), (0.2, 40)])
def test_the_gradient_is_that_of_the_steps(beta, steps):
    assert error(Contraction(rate=0.9), inputs(), beta, steps) < 1e-9


def test_a_float32_cell_is_evaluated_once_more_for_each_evaluation():
    cell, calls = Contraction(dtype=torch.float32), []
    cell.register_forward_hook(lambda *_: calls.append(1))
    assert error(cell, inputs(dtype=torch.float32), 0.8, 5) < 1e-4
    assert len(calls) <= 11 + 10 + 10  # forward, backward and by hand


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 1e-3), (torch.float64, 1e-8)])
def test_drift_is_repaired_and_reported(dtype, bound):
    with pytest.warns(RuntimeWarning, match="drifted.*gradient is right"):
        assert error(Contraction(rate=0.9, dtype=dtype), inputs(dtype=dtype), 0.9, 30) < bound


def test_memory_does_not_grow_with_the_steps():
    cell, x = Contraction(n=100), inputs(4, 100)

    def live(steps):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
            z = reversible(cell, 0.2, steps)(x)
        with warnings.catch_warnings(action="ignore"):
            found = [t for t in gc.get_objects() if isinstance(t, torch.Tensor)]
        assert z.requires_grad
        return [sum(t.numel() >= x.numel() for t in group) for group in (saved, found)]

    live(2), gc.collect()
    few = live(4)
    gc.collect()
    many = live(40)
    assert many[0] == few[0] and many[1] <= few[1] + 2  # the best iterate may not be the last


def test_dropout_statistics_and_spectral_norm_are_the_same_when_recomputed():
    linear = nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6)).eval()
    norm, x = nn.BatchNorm1d(6), inputs(8, dtype=torch.float32)
    torch.manual_seed(1)
    mask = torch.dropout(torch.ones_like(x), 0.3, True)
    torch.manual_seed(1)
    z = reversible(lambda z, x: torch.dropout(norm(linear(z) + x), 0.3, True) / 4, 0.5, 4)(x)
    stream = torch.get_rng_state()
    (ours,) = torch.autograd.grad(square_loss(z), x)
    assert norm.num_batches_tracked == 1 and torch.equal(stream, torch.get_rng_state())
    z = by_hand(lambda z, x: mask * norm(linear(z) + x) / 4, x, 0.5, 4)
    assert_close(ours, torch.autograd.grad(square_loss(z), x)[0])


@pytest.mark.parametrize("steps", [1, 4])
def test_a_cell_that_has_changed_by_the_backward_pass_is_refused(steps):
    gain = 1.0
    z = reversible(lambda z, x: torch.tanh(z / 2 + gain * x), 0.5, steps)(inputs())
    gain = 0.9
    with pytest.raises(RuntimeError, match="same function"):
        z.sum().backward()


@pytest.mark.parametrize("beta", [0, 1, 1.5])
def test_beta_must_allow_a_step_back(beta):
    with pytest.raises(ValueError, match="beta"):
        deq.Reversible(beta=beta)


def test_weights_from_functional_call():
    layer, x = reversible(Contraction(), 0.5, 4), inputs()
    weight = (0.5 * layer.cell.weight).detach().requires_grad_()
    ours = torch.func.functional_call(layer, {"cell.weight": weight}, (x,))
    exact = by_hand(lambda z, x: torch.tanh(z @ weight.T + x), x, 0.5, 4)
    assert_close(*(torch.autograd.grad(square_loss(z), (x, weight)) for z in (ours, exact)))


def test_a_weight_that_is_modified_in_place_is_refused():
    layer = reversible(Contraction(), 0.5, 4)
    z = layer(inputs())
    with torch.no_grad():
        layer.cell.weight += 1e-12
    with pytest.raises(RuntimeError, match="in place"):
        z.sum().backward()
