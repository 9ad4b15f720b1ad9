"""Newton's method, and the default of `root_find`."""

import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import pad
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from equations import problems

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FORMS = [deq.Newton(), deq.Newton(dense_up_to=0), None]


def tridiagonal(x):
    return (3 - 2 * x) * x - pad(x, (1, 0))[..., :-1] - 2 * pad(x, (0, 1))[..., 1:] + 1


def test_a_whole_step_is_the_dense_one():
    z0 = torch.full((6,), -0.7, dtype=DOUBLE)
    expected = z0 - torch.linalg.solve(torch.func.jacrev(tridiagonal)(z0), tridiagonal(z0))
    found = deq.root_find(tridiagonal, z0, solver=deq.Newton(max_steps=1), batched=False)
    assert_close(found.value, expected)


@pytest.mark.parametrize("solver", FORMS)
def test_scaling_an_equation_leaves_its_root(solver):
    z0 = torch.linspace(-9, 9, 12, dtype=DOUBLE)
    roots = [
        deq.root_find(lambda z, c=c: c * z.sin(), z0, solver=solver).value for c in (1, -1e-9, 1e9)
    ]
    assert_close(roots[1:], [roots[0]] * 2)
    assert roots[0].sin().abs().max() < 1e-9


@pytest.mark.parametrize("solver", FORMS)
@pytest.mark.parametrize("n", [10, 300])
def test_a_badly_scaled_system_and_its_gradient(solver, n):
    p = torch.zeros(2, n, dtype=DOUBLE, requires_grad=True)
    z = deq.root_find(
        lambda z: 40 * tridiagonal(z) - p, p.detach() - 5, solver=solver, strict=True
    ).value
    assert tridiagonal(z).abs().max() < 1e-7
    jacobian = 40 * torch.func.jacrev(tridiagonal)(z[0].detach())
    expected = torch.linalg.solve(jacobian.T, torch.ones(n, dtype=DOUBLE))
    assert_close(torch.autograd.grad(z.sum(), p)[0][0], expected)


@pytest.mark.parametrize("solver", FORMS)
def test_a_vector_that_was_not_declared_one_problem(solver):
    solution = deq.root_find(tridiagonal, -torch.ones(10, dtype=DOUBLE), solver=solver)
    assert solution.converged.all() and tridiagonal(solution.value).norm() < 1e-9


@pytest.mark.parametrize("solver", FORMS)
def test_steps_out_of_the_domain_or_over_a_pole_are_taken_back(solver):
    ones = torch.ones(1, dtype=DOUBLE)
    assert_close(deq.root_find(lambda z: z.log() + 5, ones, solver=solver).value.log(), -5 * ones)
    assert_close(
        deq.root_find(lambda z: z.digamma() + 3, ones, solver=solver).value.digamma(), -3 * ones
    )


def test_products_fall_back_on_differences_without_a_second_derivative():
    block, x = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True), torch.randn(2, 6, 16)
    newton, broyden = (
        deq.DEQ(lambda z, x: block(z / 2 + x), s).solve(x) for s in (deq.Newton(), deq.Broyden())
    )
    assert newton.converged.all() and newton.steps.max() < broyden.steps.min()
    assert_close(newton.value, broyden.value, rtol=0, atol=1e-3)


@pytest.mark.cpu
@pytest.mark.parametrize("opaque", [lambda z: z.numpy(), lambda z: z.tolist()])
def test_the_default_needs_no_derivative(opaque):
    pytest.importorskip("numpy")
    with torch.no_grad():
        solution = deq.root_find(lambda z: torch.tensor(opaque(z)) ** 2 - 2, torch.ones(2))
    assert solution.converged.all() and (solution.value - 2**0.5).abs().max() < 1e-4


def test_the_default_survives_a_jacobian_that_is_wrong_or_refused():
    class Opaque(torch.autograd.Function):
        forward = staticmethod(lambda ctx, z: z.cos())

        @staticmethod
        def backward(ctx, v):
            raise ValueError("no derivative")

    weight, x = 0.3 * torch.randn(16, 16), torch.randn(8, 16)
    for g in (lambda z: z - (z @ weight + x).detach().tanh(), lambda z: z - Opaque.apply(z)):
        assert deq.root_find(g, 0 * x, solver=deq.Broyden()).converged.all()
        assert deq.root_find(g, 0 * x).converged.all()


@pytest.mark.parametrize("solver", FORMS)
def test_a_root_that_is_as_close_as_float32_allows_has_converged(solver):
    def bratu(u):
        return (pad(u, (1, 0))[:-1] - 2 * u + pad(u, (0, 1))[1:]) * 51**2 + u.exp()

    exact = deq.root_find(bratu, torch.zeros(50, dtype=DOUBLE), batched=False).value
    found = deq.root_find(bratu, torch.zeros(50), solver=solver, batched=False, strict=True).value
    assert_close(found, exact.float(), rtol=1e-3, atol=0)


def test_the_default_leaves_a_singular_start_and_still_serves_shine():
    root = deq.root_find(lambda z: z * z - 2, torch.zeros(1), strict=True).value
    assert root.item() ** 2 == pytest.approx(2, 1e-4)
    p = torch.full((1,), 2.0, requires_grad=True)
    root = deq.root_find(lambda z: z * z - p, torch.ones(1), backward=deq.SHINE()).value
    assert torch.autograd.grad(root, p)[0].item() == pytest.approx(8**-0.5, 1e-2)


@pytest.mark.slow
@pytest.mark.cpu
def test_the_standard_equations_beside_scipy():
    warnings.simplefilter("ignore")
    optimize, ours, theirs = pytest.importorskip("scipy.optimize"), 0, 0
    for name, g, z0 in problems():
        found = optimize.root(lambda z, g=g: g(torch.tensor(z)).numpy(), z0.numpy())
        theirs += g(torch.tensor(found.x)).norm() < 1e-6
        for dtype, limit in ((torch.float32, 1e-2), (DOUBLE, 1e-6)):
            solution = deq.root_find(g, z0.to(dtype), batched=False)
            is_root = g(solution.value.double()).norm() < limit
            assert is_root or not solution.converged, (name, dtype)
        ours += is_root
    assert ours >= theirs > 40
