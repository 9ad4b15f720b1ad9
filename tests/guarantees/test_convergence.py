"""A converged sample is close to a solution, and an easy problem converges."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import softshrink
from torch.testing import assert_close

import deq
from deq import Status
from tests.problems import DOUBLE, Contraction, inputs, iterated, square_loss

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DTYPES = [torch.float32, DOUBLE]
SOLVERS = [deq.Broyden, deq.Anderson, deq.Picard, deq.Newton]
quietly = pytest.mark.usefixtures("no_warnings")


@pytest.fixture
def no_warnings():
    warnings.simplefilter("ignore")


def errors(z, exact):
    return (z.double() - exact).norm(dim=1) / exact.norm(dim=1)


def rotation(n):
    return torch.linalg.qr(torch.randn(n, n, dtype=DOUBLE))[0]


def lasso(batch=32, n=32):
    """A proximal gradient step. Far out, its residual stays small however large the state is."""
    matrix = torch.randn(n // 2, n, dtype=DOUBLE)
    gram = matrix.T @ matrix / torch.linalg.matrix_norm(matrix, 2) ** 2
    x = (torch.randn(batch, n, dtype=DOUBLE) * (torch.rand(batch, n) < 0.15) + 0.05) @ gram
    return lambda z: softshrink(z - z @ gram.to(z) + x.to(z), 0.01), 0 * x


def linear(rate):
    weight, x = rate * rotation(12), torch.randn(8, 12, dtype=DOUBLE)
    return lambda z: z @ weight.to(z) + x.to(z), 0 * x


def slow():
    rates, x = 1 - torch.logspace(-2.5, 0, 6, dtype=DOUBLE), torch.randn(8, 6, dtype=DOUBLE)
    return lambda z: z * rates.to(z) + x.to(z), 0 * x


def squashed(activation):
    weight, x = 0.6 * rotation(12), torch.randn(8, 12, dtype=DOUBLE)
    return lambda z: activation(z @ weight.to(z) + x.to(z)), 0 * x


FAMILIES = {
    "linear": (lambda: linear(0.5), True),
    "tanh": (lambda: squashed(torch.tanh), True),
    "relu": (lambda: squashed(torch.relu), True),
    "slow": (slow, False),
    "lasso": (lasso, False),
}


@quietly
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_fixed_points_at_any_scale_and_from_any_start(family, dtype):
    make, is_easy = FAMILIES[family]
    f, zeros = make()
    exact = iterated(f, zeros, steps=100 if is_easy else 12_000)
    for scale in (1e-8, 1.0, 1e8):
        for start in (0, 1e6):
            z0 = (scale * start * torch.randn_like(zeros)).to(dtype)
            for solver in SOLVERS:
                solution = deq.fixed_point(
                    lambda z, scale=scale: scale * f(z / scale), z0, solver=solver(max_steps=100)
                )
                wrong = solution.converged & (errors(solution.value, scale * exact) > 0.05)
                assert not wrong.any(), (scale, start, solver)
                assert solution.converged.all() or not is_easy, (scale, start, solver)


ROOTS = {
    "cubic": (lambda z, p: z**3 + z - (p**3 + p), 1e3),
    "exponential": (lambda z, p: z.exp() - p.exp(), 20),
    "arctangent": (lambda z, p: (z - p).atan(), 30),
    "triple": (lambda z, p: (z - p) ** 3, 1e2),
}


@quietly
@pytest.mark.parametrize("family", ROOTS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_roots_at_any_scale_and_from_any_start(family, dtype):
    (g, far), exact = ROOTS[family], 1 + torch.rand(8, 3, dtype=DOUBLE)
    for factor in (1e-8, -1.0, 1e8):
        for z0 in (0 * exact, far * torch.rand_like(exact), exact * (1 + 1e-6)):
            for solver in (None, deq.Broyden(), deq.Anderson()):
                solution = deq.root_find(
                    lambda z, factor=factor: factor * g(z, exact.to(z)), z0.to(dtype), solver=solver
                )
                wrong = solution.converged & (errors(solution.value, exact) > 0.02)
                assert not wrong.any(), (factor, z0[0], solver)
                is_easy = solver is None and family != "triple"
                assert solution.converged.all() or not is_easy, (factor, z0[0])


@pytest.mark.parametrize("dtype", DTYPES)
def test_minima_at_any_scale_and_from_any_start(dtype):
    exact = 1 + torch.rand(8, 3, dtype=DOUBLE)
    for factor in (1e-6, 1.0, 1e6):
        for z0 in (0 * exact, 300 * torch.rand_like(exact), exact * (1 + 1e-6)):

            def objective(z, factor=factor):
                d = z - exact.to(z)
                return factor * (1 + d**4 + d**2).sum(1)

            solution = deq.minimize(objective, z0.to(dtype))
            assert solution.converged.all() and errors(solution.value, exact).max() < 1e-2


@quietly
@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson])
def test_neither_running_off_nor_a_kink_passes_for_convergence(solver):
    f, zeros = lasso(128, 64)
    solution = deq.fixed_point(f, zeros.float(), solver=solver(max_steps=300))
    assert solution.converged.sum() > 64 and solution.residual[solution.converged].max() < 1e-4
    wrong = errors(solution.value, iterated(f, zeros, steps=10_000)) > 10
    assert (solution.status[wrong] == Status.DIVERGED).all()


@pytest.mark.parametrize("start", [1e6, 1e12])
def test_a_huge_start_is_no_fixed_point_of_a_shift(start):
    with pytest.warns(RuntimeWarning, match="diverged"):
        solution = deq.fixed_point(lambda z: z + 1, torch.full((2,), start))
    assert not solution.converged.any()


def test_large_states_that_are_solutions_converge_in_silence():
    chain = torch.rand(4, 4).softmax(1)
    assert deq.fixed_point(lambda z: z @ chain, 1e6 * torch.rand(2, 4)).converged.all()
    options = {"solver": deq.Picard(max_steps=200)}
    grown = deq.fixed_point(lambda z: 1e4 * torch.tanh(z / 5e3 + 1e-9), torch.zeros(2), **options)
    assert grown.converged.all() and (grown.value - 9575.04).abs().max() < 1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("large", [1e4, 1e7])
def test_a_small_tensor_of_the_state_is_solved_beside_a_large_one(solver, large):
    def f(z):
        return 0.1 * z[0] + large, 0.9 * z[1] + 0.05

    zero = torch.zeros(1, dtype=DOUBLE if solver is deq.Anderson else torch.float32)
    solution = deq.fixed_point(f, (zero, zero), solver=solver(max_steps=100, tol=1e-5))
    assert solution.converged.all() and (solution.value[1] - 0.5).abs() < 0.01


@pytest.mark.parametrize(("dtype", "large"), [(torch.float32, 1e7), (DOUBLE, 1e12)])
def test_a_small_tensor_of_a_root_or_a_minimum_is_solved_too(dtype, large):
    z0 = torch.zeros(1, dtype=dtype), torch.full((1,), 10.0, dtype=dtype)
    root = deq.root_find(lambda z: (z[0] - large, z[1] ** 3 - 8), z0, strict=True)
    minimum = deq.minimize(
        lambda z: (z[0] - large / 10) ** 2 + (z[1] - 2) ** 2 / 10, z0, strict=True
    )
    assert (root.value[1] - 2).abs() < 1e-2 and (minimum.value[1] - 2).abs() < 1e-2


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e4), (DOUBLE, 1e6)])
def test_one_unnormalised_feature_does_not_hide_the_others(dtype, scale):
    features, exact = torch.randn(100, 5, dtype=dtype), torch.arange(1.0, 6, dtype=dtype)
    features[:, 0] *= scale
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = deq.minimize(lambda w: (features @ (w - exact)).square().mean(), 0 * exact)
    error = (solution.value - exact).norm() / exact.norm()
    assert (error < 0.01 or not solution.converged) and (error < 0.1 or caught)


def test_a_minimiser_that_gives_up_is_told_unless_it_is_at_a_kink():
    with pytest.warns(RuntimeWarning, match="far from a solution"):
        deq.minimize(lambda z: z.exp() - 3 * z, torch.tensor(40.0))
    assert (deq.minimize(lambda z: (z - 0.7).abs(), torch.tensor(4.0)).value - 0.7).abs() < 1e-3


def test_a_tensor_that_tends_to_zero_costs_few_steps():
    cell, x = Contraction(), inputs().detach()
    options = {"solver": deq.Picard(tol=1e-5)}
    plain = deq.fixed_point(cell, 0 * x, (x,), **options)
    both = deq.fixed_point(
        lambda z: (cell(z[0], x), cell(z[0], x) - z[0]), (0 * x, 0 * x), **options
    )
    assert both.converged.all() and (both.steps <= plain.steps + 4).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_fixed_point_at_zero_is_found_and_has_its_gradient(solver, dtype):
    weight, x = (rotation(28) / 2).to(dtype), torch.zeros(2, 28, dtype=dtype, requires_grad=True)
    solution = deq.fixed_point(
        lambda z: torch.tanh(z @ weight + x), x.detach() + 1, solver=solver()
    )
    assert solution.converged.all() and solution.value.abs().max() < 1e-12
    exact = torch.linalg.solve(torch.eye(28, dtype=dtype) - weight, torch.ones(28, dtype=dtype))
    assert_close(torch.autograd.grad(solution.value.sum(), x)[0][0], exact, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("tol", [None, 0])
def test_a_shrinking_state_does_not_return_its_start(tol):
    solver = deq.Picard(max_steps=25, tol=tol)
    z = deq.fixed_point(lambda z: 0.8 * z + 1e-20, torch.rand(16) + 1, solver=solver).value
    assert z.max() < 0.01


@pytest.mark.parametrize("solver", [None, deq.Broyden(), deq.Newton()])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_restart_from_a_root_has_converged(solver, dtype):
    def g(z):
        return (z**3 + z - torch.tensor([5.0, 7, 11], dtype=dtype)) / 8

    root = deq.root_find(g, torch.ones(3, dtype=dtype)).value
    assert_close(deq.root_find(g, root, solver=solver, strict=True).value, root)


@pytest.mark.parametrize("g", [torch.reciprocal, lambda z: (-z).exp(), lambda z: z * z + 1])
@pytest.mark.parametrize("solver", [None, deq.Broyden(), deq.Newton()])
def test_an_equation_without_a_root_is_told(g, solver):
    with pytest.warns(RuntimeWarning, match="far from a solution|diverged"):
        solution = deq.root_find(g, torch.ones(1, dtype=DOUBLE), solver=solver)
    assert not solution.converged.any()


def test_an_unbounded_objective_diverges_and_a_plateau_is_no_minimum():
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert deq.minimize(lambda z: -z[0], torch.ones(2, dtype=DOUBLE)).status == Status.DIVERGED

    def wood(x):
        a, b, c, d = x
        valleys = 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
        return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10

    z0, target = torch.tensor([-3.0, -1, -3, -1]), torch.ones(4)
    torch.set_default_dtype(DOUBLE)  # which must not reach a float32 solve
    try:
        assert_close(deq.minimize(wood, z0, strict=True).value, target, rtol=1e-2, atol=0)
    finally:
        torch.set_default_dtype(torch.float32)


class Caching(nn.Module):
    def __init__(self):
        super().__init__()
        self.keys = torch.randn(1, 9, 16)

    def forward(self, z, x):
        self.keys = torch.cat([self.keys, z.detach()], 1)
        return x + (z @ self.keys.mT / 4).softmax(-1) @ self.keys / 2


@pytest.mark.parametrize("tol", [1e-2, 0])
def test_a_cell_with_a_growing_cache_is_told(tol):
    with torch.no_grad(), pytest.warns(RuntimeWarning, match="cache"):
        solution = deq.DEQ(Caching(), deq.Broyden(tol=tol)).solve(torch.randn(1, 1, 16))
    assert solution.status == Status.STALLED


def test_strict_notices_any_change_and_a_mere_record_of_the_iterates_is_none():
    calls, record = iter(range(1, 999)), []
    with torch.no_grad(), pytest.raises(deq.ConvergenceError, match="changes from call to call"):
        deq.fixed_point(lambda z: z / 2 + min(next(calls), 3), torch.zeros(1), strict=True)
    assert deq.fixed_point(lambda z: record.append(z) or z / 2 + 1, torch.zeros(1)).converged.all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_gradient_of_a_singular_system_is_refused(dtype):
    for _ in range(8):
        logits, weights = (
            torch.randn(4, 4, dtype=dtype, requires_grad=True),
            torch.randn(4, dtype=dtype),
        )
        z0 = torch.ones(1, 4, dtype=dtype) / 4
        solution = deq.fixed_point(lambda z, a: z @ a.softmax(1), z0, (logits,), strict=True)
        with pytest.raises(deq.ConvergenceError, match="unique"):
            (solution.value @ weights).sum().backward()
        assert not solution.report.converged.any()


def test_each_layer_is_named_and_a_failure_is_told_once():
    def shift(z, x):
        return z + x

    model = nn.Sequential(
        deq.DEQ(shift, deq.Picard()), nn.Sequential(nn.Tanh(), deq.DEQ(shift, deq.Picard()))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        square_loss(model(inputs())).backward()  # The backward solves fail as well.
    first, second = (str(warning.message) for warning in caught)
    assert "layer Sequential.0 = DEQ(" in first and "Sequential.1.1" in second and "shift" in second
