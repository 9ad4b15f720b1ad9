"""Gradients as for any layer, second derivatives, and no state between calls."""

import copy
import gc
import pickle

import pytest
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import deq
from tests.problems import (
    BACKWARDS,
    DOUBLE,
    REFUSED,
    SOLVERS,
    Contraction,
    each_backward,
    inputs,
    iterated,
    pairings,
    relative_error,
    square_loss,
    value_and_gradient,
)


@pytest.mark.parametrize(("solver", "backward"), sorted(REFUSED))
def test_other_pairings_are_refused_with_one_that_works(solver, backward):
    with pytest.raises(ValueError, match=r"use .*(Broyden|SHINE)\(\)"):
        deq.DEQ(Contraction(), SOLVERS[solver], BACKWARDS[backward])


@pairings()
def test_gradients_reach_arguments_parameters_and_closures_in_eval_mode(pairing):
    cell, x, shift = Contraction(rate=0.3), inputs(), inputs(1)

    def gradients(solve):
        bias = shift.sin()  # not a leaf
        z = solve(lambda z, x: cell(z, x + bias))
        return torch.autograd.grad(square_loss(z), (x, cell.weight, shift))

    found = gradients(lambda f: pairing.layer(f).eval()(x))
    for ours, exact in zip(found, gradients(lambda f: iterated(f, torch.zeros_like(x), x))):
        assert relative_error(ours, exact) < (1e-5 if pairing.exact else 0.35)


@pairings()
def test_value_does_not_depend_on_the_gradient_mode(pairing):
    layer, x = pairing.with_solvers(max_steps=4).layer(Contraction()), inputs()
    with torch.no_grad():
        quiet = layer(x)
    with torch.inference_mode():
        assert_close(layer(x.clone()), quiet, rtol=0, atol=0)
    assert not quiet.requires_grad
    if not isinstance(pairing.backward, deq.Phantom):
        assert_close(layer(x), quiet, rtol=0, atol=1e-14)


@pairings()
def test_frozen_layer_needs_no_gradient(pairing):
    layer = pairing.layer(Contraction()).requires_grad_(False)
    assert not layer(inputs().detach()).requires_grad


@pairings(lambda pairing: pairing.exact)
def test_first_and_second_derivatives_match_finite_differences(pairing):
    unrolled = isinstance(pairing.backward, deq.Unrolled)
    pairing = pairing.with_solvers(**({"max_steps": 4, "tol": 0} if unrolled else {"tol": 1e-13}))

    def solve(x, weight):
        return pairing.layer(lambda z, x: torch.tanh(z @ weight + x))(x)

    arguments = (inputs(2, 3), Contraction(3).weight)
    assert torch.autograd.gradcheck(solve, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(
        solve, arguments, fast_mode=True, check_undefined_grad=False
    )


@each_backward(lambda pairing: not pairing.exact)
def test_approximate_methods_refuse_second_derivatives(pairing):
    x = inputs()
    z = pairing.layer(Contraction())(x)
    with pytest.raises(RuntimeError, match=r"Implicit\(max_order=2\)"):
        torch.autograd.grad(z.sum(), x, create_graph=True)


def derivative(z, x, order):
    for k in range(order):
        (z,) = torch.autograd.grad(z.sum(), x, create_graph=k < order - 1)
    return z


@pytest.mark.parametrize("max_order", [1, 2, 3])
def test_each_order_is_right_or_raises(max_order):
    cell, x = Contraction(), inputs()
    layer = deq.DEQ(cell, backward=deq.Implicit(max_order=max_order))
    exact = derivative(iterated(cell, torch.zeros_like(x), x), x, max_order)
    assert_close(derivative(layer(x), x, max_order), exact, rtol=1e-6, atol=1e-8)
    with pytest.raises(RuntimeError, match=f"max_order={max_order + 1}"):
        derivative(layer(x), x, max_order + 1)


@pairings(lambda pairing: pairing.exact)
@pytest.mark.filterwarnings("ignore:.*gradient is right, but slow")
def test_a_gradient_penalty_through_a_linear_head(pairing):
    """Its second backward pass meets nodes of two threads, if the first ran on a GPU."""
    cell, head, x = Contraction(rate=0.3), nn.Linear(6, 1, dtype=DOUBLE), inputs()

    def gradient(z):
        y = head(z).sum()
        penalty = torch.autograd.grad(y, x, create_graph=True)[0].square().sum()
        return torch.autograd.grad(y + penalty, cell.weight)[0]

    exact = gradient(iterated(cell, 0 * x, x, steps=30))
    assert relative_error(gradient(pairing.layer(cell)(x)), exact) < 1e-4


def test_functional_hessian_products():
    cell, x, v = Contraction(), inputs(), inputs()
    for product in (torch.autograd.functional.hvp, torch.autograd.functional.vhp):
        ours = product(lambda x: square_loss(deq.DEQ(cell)(x)), x, v)[1]
        exact = product(lambda x: square_loss(iterated(cell, 0 * x, x)), x, v)[1]
        assert_close(ours, exact, rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_jit_tracing_is_refused():
    with pytest.raises(NotImplementedError, match=r"torch\.export"):
        torch.jit.trace(deq.DEQ(Contraction()), inputs().detach())


@each_backward()
def test_a_closure_may_change_before_the_backward_pass(pairing):
    def gradient(afterwards):
        gain, x = 1.0, torch.ones(2, 3, dtype=torch.float64, requires_grad=True)
        z = pairing.layer(lambda z, x: z / 2 + torch.tanh(gain * x))(x)
        gain = afterwards  # as a loop's variable does
        return torch.autograd.grad(square_loss(z), x)

    if getattr(pairing.backward, "recompute", False):
        with pytest.raises(RuntimeError, match="same function"):
            gradient(0.9)
    else:
        assert_close(gradient(0.9), gradient(1.0), rtol=0, atol=0)


@pairings()
def test_calls_and_backward_passes_do_not_disturb_each_other(pairing):
    layer, x, y = pairing.layer(Contraction()), inputs(), inputs(5)
    loss = square_loss(layer(x)) + square_loss(layer(y))
    clones = [copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    first = torch.autograd.grad(loss, (x, y), retain_graph=True)
    assert_close(torch.autograd.grad(loss, (x, y)), first, rtol=0, atol=0)
    assert list(layer.state_dict()) == ["cell.weight"]
    for other in (layer, *clones):
        assert_close([value_and_gradient(other, t)[1] for t in (x, y)], list(first))
    with pytest.raises(RuntimeError, match="second time"):
        torch.autograd.grad(loss, x)


@pairings()
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(pairing, reentrant):
    layer, x, calls = pairing.layer(Contraction()), inputs(), []

    def block(x):
        calls.append(1)
        return layer(x.sin())

    square_loss(checkpoint(block, x, use_reentrant=reentrant)).backward()
    assert len(calls) == 2
    assert_close(x.grad, value_and_gradient(block, x)[1])


@pairings()
def test_nested_in_another_layer(pairing):
    cell, x = Contraction(3, rate=0.2), inputs(2, 3)
    inner = pairing.layer(cell)
    outer = deq.DEQ(lambda z, x: inner(x + z / 4), deq.Broyden(tol=1e-8), deq.JacobianFree(4))
    _, gradient = value_and_gradient(outer, x)

    def unrolled(x):
        return iterated(lambda z: iterated(cell, 0 * x, x + z / 4, steps=15), 0 * x, steps=15)

    error = relative_error(gradient, value_and_gradient(unrolled, x)[1])
    assert error < (1e-3 if pairing.exact else 0.3)


def test_exact_gradient_of_nested_layers():
    cell, x = Contraction(3, rate=0.3), inputs(2, 3)
    inner = deq.DEQ(cell)
    ours = value_and_gradient(deq.DEQ(lambda z, x: inner(x + z / 4), deq.Broyden(tol=1e-8)), x)

    def unrolled(x):
        return iterated(lambda z: iterated(cell, 0 * x, x + z / 4, steps=25), 0 * x, steps=25)

    assert_close(ours, value_and_gradient(unrolled, x), rtol=1e-6, atol=1e-7)


@pairings()
def test_live_activations_do_not_grow_with_the_steps(pairing):
    """Counts the cell's own outputs, which stay alive for as long as any graph has saved them."""

    def most_alive(steps):
        cell, outputs, counts = Contraction(), [], []

        def f(z, x):
            counts.append(sum(not output.expired() for output in outputs))
            hidden = cell(z, x)
            outputs.append(StorageWeakRef(hidden.untyped_storage()))
            return 1.0 * hidden

        z = pairing.with_solvers(max_steps=steps, tol=0).layer(f)(inputs())
        assert z.requires_grad
        return max(*counts, sum(not output.expired() for output in outputs))

    few, many = most_alive(8), most_alive(32)
    stores = pairing.backward.unrolls and not isinstance(pairing.solver, deq.Reversible)
    assert many > 3 * few if stores else many == few <= 5


@pytest.mark.slow
def test_memory_stays_flat_over_500_steps():
    layer = deq.DEQ(Contraction(), deq.Broyden(max_steps=4), deq.SHINE(refine=1))
    model = nn.Sequential(nn.Linear(6, 6, dtype=DOUBLE), layer)
    optimizer = torch.optim.Adam(model.parameters())
    counts = []
    gc.collect()
    gc.disable()
    try:
        for step in range(500):
            optimizer.zero_grad()
            square_loss(model(inputs())).backward()
            optimizer.step()
            if step in (10, 499):
                counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    finally:
        gc.enable()
    assert counts[0] == counts[1]


@each_backward()
def test_the_result_may_be_changed_in_place(pairing):
    layer, x = pairing.layer(Contraction()), inputs()
    ours = value_and_gradient(lambda x: layer(x).relu_(), x)
    assert_close(ours, value_and_gradient(lambda x: layer(x).relu(), x))
