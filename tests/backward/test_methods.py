"""Each backward method against a dense solve or its own formula."""

import pytest
import torch
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, Contraction, dense_system, inputs, relative_error


def adjoint(backward, solver=None, rate=0.9, n=12, **options):
    """A method's `u`, its report, and the dense `A` and `v`."""
    torch.manual_seed(0)
    cell, x, v = Contraction(n, rate), inputs(8, n) / 4, inputs(8, n).detach()
    shift = torch.zeros_like(x, requires_grad=True)
    solution = deq.fixed_point(
        lambda z: cell(z, x) + shift, 0 * x, solver=solver, backward=backward, **options
    )
    (u,) = torch.autograd.grad(solution.value, shift, v)
    return u, solution.report, dense_system(cell, solution.value, x), v


def error(backward, **options):
    u, _, system, v = adjoint(backward, **options)
    return relative_error(u, torch.linalg.solve(system.mT, v))


LINEAR = [
    deq.GMRES(),
    deq.GMRES(memory=3, max_steps=200),
    deq.GMRES(precondition=True),
    deq.CG(normal_equations=True),
    deq.Broyden(),
    deq.AdjointBroyden(),
    deq.Anderson(),
    deq.Picard(max_steps=300),
]


@pytest.mark.parametrize("solver", LINEAR, ids=repr)
def test_every_linear_solver_is_exact_alone_and_as_a_refinement(solver):
    for method in (deq.Implicit(solver), deq.SHINE(1.2, solver), deq.JacobianFree(solver)):
        assert error(method) < 1e-8


@pytest.mark.parametrize("kind", [deq.SHINE, deq.JacobianFree])
def test_refinement_converges_for_one_product_a_step(kind):
    errors = [error(kind(refine=k)) for k in (0, 3, 8, 40)]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-10
    assert [adjoint(kind(refine=k))[1].products for k in (0, 1, 5)] == [0, 1, 5]


def test_gmres_has_the_least_residual_in_its_krylov_space():
    u, report, system, v = adjoint(deq.Implicit(deq.GMRES(max_steps=4, tol=0)))
    basis = torch.cat([system.mT.matrix_power(k) @ v[:, :, None] for k in range(4)], dim=2)
    best = basis @ torch.linalg.lstsq(system.mT @ basis, v[:, :, None]).solution
    assert_close(u, best[:, :, 0])
    assert_close(report.residual, (v - (u[:, None] @ system)[:, 0]).norm(dim=1) / v.norm(dim=1))


def test_the_fallback_is_per_sample():
    plain, _, _, v = adjoint(deq.SHINE())
    ratios = plain.norm(dim=1) / v.norm(dim=1)
    limit = float(ratios.quantile(0.5))
    u, report, _, _ = adjoint(deq.SHINE(fallback=limit))
    assert report.fell_back.equal(ratios > limit)
    assert_close(u, torch.where((ratios > limit)[:, None], v, plain))
    assert adjoint(deq.JacobianFree())[0].equal(v)


def test_phantom_is_a_damped_neumann_series():
    u, _, system, v = adjoint(deq.Phantom(steps=4, damping=0.6))
    damped = torch.eye(12, dtype=DOUBLE) - 0.6 * system.mT
    series = 0.6 * sum(damped.matrix_power(k) for k in range(4))
    assert_close(u, (series @ v[:, :, None])[:, :, 0])


def test_a_warm_started_backward_solve_is_done_at_once():
    u, report, _, _ = adjoint(deq.Implicit(deq.GMRES(tol=1e-12)))
    again, second, _, _ = adjoint(deq.Implicit(deq.GMRES()), adjoint0=report.adjoint)
    assert second.products == 1 < report.products
    assert_close(again, u)


def test_cg_on_an_unsymmetric_system_warns():
    with pytest.warns(RuntimeWarning, match="not symmetric"):
        adjoint(deq.Implicit(deq.CG()), rate=1.6)
