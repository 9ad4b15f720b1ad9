"""Cells whose rows along axis 0 are not independent problems."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import (
    DOUBLE,
    Contraction,
    each_solver,
    inputs,
    iterated,
    pairings,
    relative_error,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RING = (torch.eye(12).roll(1, 0) + torch.eye(12).roll(-1, 0)).double() / 2


def propagate(z, x):
    return 0.7 * RING @ z + x


def one_source():
    return torch.eye(12, 1, dtype=DOUBLE).repeat(1, 2).requires_grad_()


# Without a tolerance a GPU isn't waited for, so it warns instead of solving again.
tolerances = pytest.mark.parametrize("tol", [None, pytest.param(0, marks=pytest.mark.cpu)])


@each_solver()
@tolerances
@pytest.mark.parametrize("grad", [False, True])
def test_a_graph_with_one_source_node(pairing, tol, grad):
    x = one_source()
    with torch.set_grad_enabled(grad):
        solution = pairing.with_solvers(tol=tol, max_steps=80).layer(propagate).solve(x)
    assert_close(solution.value, torch.linalg.solve(torch.eye(12) - 0.7 * RING, x))
    assert solution.converged.shape == (12,) and (solution.converged.all() or tol == 0)


@tolerances
@torch.no_grad()
def test_a_warm_start_after_one_node_has_changed(tol):
    x, system = inputs(12, 2), torch.eye(12) - 0.7 * RING
    z0, x = torch.linalg.solve(system, x), x + one_source()
    z = deq.DEQ(propagate, deq.Picard(max_steps=70, tol=tol))(x, z0=z0)
    assert_close(z, torch.linalg.solve(system, x))


@pairings(lambda pairing: isinstance(pairing.backward, deq.Implicit))
def test_the_gradient_of_one_node_reaches_the_others(pairing):
    x = inputs(12, 2)
    z0 = torch.linalg.solve(torch.eye(12) - 0.7 * RING, x)  # so the forward pass notices nothing
    solution = (
        pairing.with_solvers(max_steps=300).layer(propagate, strict=True).solve(x, z0=z0.detach())
    )
    ours, exact = (torch.autograd.grad(z[3].sum(), x) for z in (solution.value, z0))
    assert_close(ours, exact)
    assert solution.report.converged.shape == (12,) and solution.report.converged.all()


@tolerances
@pytest.mark.parametrize("weights", ["first token", "uneven"])
def test_a_sequence_first_transformer(tol, weights):
    block = nn.TransformerEncoderLayer(16, 2, 32, dropout=0.0)
    x = (2 * torch.randn(10, 3, 16)).requires_grad_()
    factors = torch.eye(10)[0] if weights == "first token" else torch.logspace(-3, 3, 10)
    v = factors[:, None, None] * torch.randn_like(x)
    layer = deq.DEQ(lambda z, x: block(z + x), deq.Broyden(tol=tol), strict=tol is None)
    solutions = layer(x), iterated(layer.cell, 0 * x, x, steps=50)
    assert relative_error(*(torch.autograd.grad(z, x, v)[0] for z in solutions)) < 1e-3


@pytest.mark.slow
def test_second_derivatives_and_transforms():
    def f(z, x):
        return torch.tanh(0.5 * RING @ z + x)

    x = inputs(12, 1).detach()
    ours = lambda x: deq.DEQ(f, deq.Picard())(x)[0].sin().sum()  # noqa: E731
    exact = torch.func.hessian(lambda x: iterated(f, 0 * x, x, steps=40)[0].sin().sum())(x)
    assert_close(torch.autograd.functional.hessian(ours, x), exact)
    assert_close(torch.func.hessian(ours)(x), exact)


def graph_cell(nodes=40):
    links = (torch.rand(nodes, nodes) < 0.06).float()
    links = ((links + links.T + torch.eye(nodes)) > 0).float()
    weights = links.sum(1).rsqrt()
    matrix = 0.9 * weights[:, None] * links * weights
    return lambda z, x: matrix @ z + x, torch.eye(nodes) - matrix


@pytest.mark.parametrize("solver", [deq.Broyden(), deq.Broyden(max_steps=18), deq.Anderson()])
@pytest.mark.parametrize("grad", [False, True])
def test_a_graph_on_which_no_node_converges_alone(solver, grad):
    (cell, system), x = graph_cell(), inputs(40, 16, torch.float32)
    with torch.set_grad_enabled(grad):
        z = deq.DEQ(cell, solver)(x)
    assert relative_error(z, torch.linalg.solve(system, x)) < 1e-3


@pytest.mark.parametrize("solver", [deq.Broyden(), deq.Anderson()])
def test_unrolling_a_cell_that_subtracts_the_batch_mean(solver):
    weight, x = Contraction(rate=0.9).weight, inputs(8)

    def f(z, x):
        return torch.tanh((z - z.mean(0)) @ weight + x)

    solutions = deq.DEQ(f, solver, deq.Unrolled())(x), iterated(f, 0 * x, x)
    assert relative_error(*(torch.autograd.grad(z.sin().sum(), x)[0] for z in solutions)) < 1e-6


def test_unrolling_without_a_tolerance_under_a_transform():
    layer, x = deq.DEQ(propagate, deq.Picard(max_steps=80, tol=0), deq.Unrolled()), one_source()
    exact = torch.linalg.inv(torch.eye(12) - 0.7 * RING)
    assert_close(torch.vmap(layer)(x[None])[0], exact @ x)
    assert_close(torch.func.grad(lambda x: layer(x)[5, 0])(x)[:, 0], exact[5])


@pytest.mark.parametrize("source", [False, True])
def test_a_whole_jacobian(source):
    layer, x = deq.DEQ(propagate), (one_source() if source else inputs(12, 2))[:, :1]
    exact = torch.linalg.inv(torch.eye(12) - 0.7 * RING)
    assert_close(torch.func.jacrev(layer)(x).squeeze(), exact)
    assert_close(torch.autograd.functional.jacobian(layer, x, vectorize=True).squeeze(), exact)


@pytest.mark.cpu  # The compiler can't trace the factories that move tensors to the GPU.
@pytest.mark.slow
def test_one_graph_refuses_tied_rows_wherever_they_are():
    links = torch.rand(5, 5).softmax(1)
    links[0], links[:, 0] = 0, 0
    layer = deq.DEQ(lambda z, x: 0.9 * links @ z + x, deq.Picard(max_steps=4, tol=0))
    layer.backward = deq.Implicit(deq.Broyden(max_steps=3, tol=0), max_order=1)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    z = compiled(inputs(5, 2, torch.float32))
    with pytest.raises(RuntimeError, match="batched=False"):
        z[1].sum().backward()
    with pytest.raises(RuntimeError, match="batched=False"):
        compiled(torch.eye(5)[:, 1:3].clone().requires_grad_())
