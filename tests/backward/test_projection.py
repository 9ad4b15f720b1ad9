"""`SHINE(project=True)` against dense solves."""

import pytest
import torch
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, Contraction, autocast, dense_gradient, inputs

PROJECTED = deq.SHINE(project=True)
SOLVERS = [deq.Broyden, deq.AdjointBroyden, deq.Anderson, deq.Picard]


def linear_errors(solver, backward=PROJECTED, n=6, dtype=DOUBLE, size=1.0, half=False, **options):
    """Each sample's distance from the exact adjoint, as a share of the Jacobian-free one's."""
    torch.manual_seed(0)
    weight = torch.linalg.qr(torch.randn(n, n, dtype=DOUBLE))[0] * torch.linspace(0.45, 0.9, n)
    x, v = (size * inputs(16, n, dtype)).detach().requires_grad_(), inputs(16, n, dtype).detach()
    if "outer_loss" in options:
        options["outer_loss"] = lambda z: (z * v).sum()
    with autocast(x, half):
        z = deq.DEQ(lambda z, x: z @ weight.to(dtype) + x, solver, backward, **options)(x)
    (u,) = torch.autograd.grad(z, x, v)
    exact = torch.linalg.solve(torch.eye(n) - weight, v.double().T).T
    return (u - exact).norm(dim=1) / (v - exact).norm(dim=1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
def test_on_a_linear_cell_it_is_never_worse_than_jacobian_free(solver, dtype):
    for steps in (0, 1, 2, 5, 9, 40):
        errors = linear_errors(solver(max_steps=steps, tol=0), n=12, dtype=dtype)
        assert errors.max() < 1.001 and (errors.mean() < 0.99 or steps < 2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("steps", [7, 12, 40])
def test_it_is_exact_once_the_steps_more_than_span_the_space(solver, steps):
    assert linear_errors(solver(max_steps=steps, tol=0)).max() < 1e-4


@pytest.mark.parametrize("size", [1e-15, 1.0, 1e15])
def test_the_size_of_the_state_does_not_matter(size):
    assert linear_errors(deq.Broyden(), dtype=torch.float32, size=size).median() < 1e-2


@pytest.mark.parametrize("solver", SOLVERS)
def test_it_does_not_learn_from_the_rounding_of_half_precision(solver):
    errors = linear_errors(solver(max_steps=30, tol=0), dtype=torch.float32, half=True)
    assert errors.max() < 1.05 and errors.mean() < 0.7


def test_it_distrusts_the_first_steps_of_a_curved_cell():
    """The cell is steep at the start and flat at the solution, so `u = v` is nearly right."""
    x, v = (3 + inputs(16, 2).detach() / 10).requires_grad_(), inputs(16, 2).detach()
    cell = Contraction(2, rate=0.9)

    def steep(z, x):
        return x * 0.3 + torch.tanh(3 * z) + cell(z, 0 * x) / 10

    z = deq.DEQ(steep, deq.Broyden(), PROJECTED)(x)
    exact = dense_gradient(steep, z, x, v)
    assert (torch.autograd.grad(z, x, v)[0] - exact).norm() < (0.3 * v - exact).norm()


def test_it_keeps_what_opa_has_found():
    solver = deq.AdjointBroyden(max_steps=6, tol=0, opa_every=1)
    plain, projected = (
        linear_errors(solver, each, n=40, outer_loss=True) for each in (deq.SHINE(), PROJECTED)
    )
    assert (projected < 1.001 * plain).all() and projected.mean() < 0.3


def test_fallback_refine_and_recompute_start_from_it():
    solver, errors = deq.Picard(max_steps=4, tol=0), {}
    for name, value in {"fallback": 1e-3, "refine": 3, "recompute": True}.items():
        errors[name] = linear_errors(solver, deq.SHINE(project=True, **{name: value}))
    assert_close(errors["fallback"], torch.ones(16, dtype=DOUBLE))
    assert_close(errors["recompute"], linear_errors(solver))
    assert errors["refine"].mean() < 0.7 * linear_errors(solver, deq.JacobianFree(refine=3)).mean()


@pytest.mark.parametrize("stiffness", [1e-4, 1.0, 1e4])
def test_a_minimum_of_any_stiffness(stiffness):
    root, x, v = inputs(4, 4).detach(), inputs(1, 4)[0], inputs(1, 4)[0].detach()
    hessian = stiffness * (root @ root.T + torch.eye(4))
    solution = deq.minimize(lambda z: z @ hessian @ z / 2 - x @ z, 0 * v, backward=PROJECTED)
    exact = torch.linalg.solve(hessian, v)
    assert (torch.autograd.grad(solution.value, x, v)[0] - exact).norm() < 1e-4 * exact.norm()


def test_it_costs_no_product_and_no_evaluation():
    found = [
        deq.DEQ(Contraction(), backward=b).solve(torch.ones(2, 6).double())
        for b in (PROJECTED, deq.SHINE())
    ]
    found[0].value.sum().backward()
    assert found[0].report.products == 0 and found[0].evaluations == found[1].evaluations
