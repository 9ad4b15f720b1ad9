"""The minimisers against SciPy, dense updates and their residual polynomials."""

import dataclasses

import pytest
import torch
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, inputs, relative_error, square_loss, value_and_gradient

np = pytest.importorskip("numpy")
scipy = pytest.importorskip("scipy")
given = pytest.importorskip("hypothesis").given
st = pytest.importorskip("hypothesis.strategies")

BOUNDS = (0.5, 10.0)
MINIMISERS = {
    "lbfgs": deq.LBFGS(),
    "lbfgs-short": deq.LBFGS(memory=3),
    "lbfgs-opa": deq.LBFGS(opa_every=2),
    "lbfgs-fixed": deq.LBFGS(line_search=False, warmup_steps=3, initial_scale=0.2),
    "sr1": deq.SR1(),
    "sr1-fixed": deq.SR1(line_search=False, warmup_steps=3, initial_scale=0.1),
    "descent": deq.GradientDescent(bounds=BOUNDS, max_steps=400),
    "heavy-ball": deq.HeavyBall(bounds=BOUNDS),
    "chebyshev": deq.Chebyshev(bounds=BOUNDS),
    "sobolev": deq.Sobolev(bounds=BOUNDS),
    "sobolev-asymptotic": deq.Sobolev(bounds=BOUNDS, asymptotic=True),
}
QUICK = ("lbfgs", "sr1", "chebyshev")
every_minimiser = pytest.mark.parametrize(
    "solver",
    [
        pytest.param(solver, id=name, marks=() if name in QUICK else pytest.mark.slow)
        for name, solver in MINIMISERS.items()
    ],
)
MIXING = torch.randn(6, 6, dtype=DOUBLE, generator=torch.Generator().manual_seed(0)) / 2


def convex(z, x):
    return (z.square() / 2 + torch.nn.functional.softplus(z @ MIXING.to(z)) - x * z).sum(-1)


def argmin(solver, backward=None):
    options = {"solver": solver, "backward": backward, "outer_loss": square_loss}
    return lambda x: deq.minimize(convex, torch.zeros_like(x), (x,), **options).value


@every_minimiser
def test_a_batch_matches_scipy_and_single_problems(solver):
    x = inputs().detach() * torch.tensor([[0.1], [1], [10]])
    z, gradient = value_and_gradient(argmin(solver), x)
    for zi, xi, gi in zip(z, x, gradient):
        found = scipy.optimize.minimize(lambda z, xi=xi: float(convex(torch.tensor(z), xi)), 0 * xi)
        np.testing.assert_allclose(zi, found.x, atol=1e-4)
        hessian = torch.func.hessian(convex)(zi, xi)
        assert_close(gi, torch.linalg.solve(hessian, 2 * (zi - 1)))
    rough = argmin(
        dataclasses.replace(solver, tol=0.03), deq.SHINE() if solver.has_estimate else None
    )
    alone = [value_and_gradient(rough, xi) for xi in x]
    assert_close(value_and_gradient(rough, x), tuple(map(torch.stack, zip(*alone))))


@every_minimiser
def test_derivatives_match_finite_differences(solver):
    methods = [argmin(dataclasses.replace(solver, tol=1e-13))]
    if not solver.uses_opa:
        methods.append(argmin(dataclasses.replace(solver, max_steps=5, tol=0), deq.Unrolled()))
    for method in methods:
        assert torch.autograd.gradcheck(method, inputs(2), fast_mode=True)
        assert torch.autograd.gradgradcheck(
            method, inputs(2), fast_mode=True, check_undefined_grad=False
        )


@every_minimiser
def test_meta_device_and_nan_samples(solver):
    for backward in (deq.Implicit(), deq.QNBO(3)):
        method = argmin(dataclasses.replace(solver, max_steps=4, tol=0), backward)
        assert value_and_gradient(method, inputs().to("meta"))[1].is_meta
        x = inputs().detach()
        x[0, 0] = torch.nan
        for result in value_and_gradient(method, x):
            assert result.isfinite().all(dim=1).tolist() == [False, True, True]


@pytest.mark.parametrize("solver", [deq.LBFGS(max_steps=400), deq.SR1(max_steps=1000)])
def test_rosenbrock(solver):
    def rosenbrock(z):
        return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()

    start = np.array([1.3, 0.7, -0.8, 1.9, 1.2])
    theirs = scipy.optimize.minimize(
        scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der, method="L-BFGS-B", tol=1e-14
    )
    ours = deq.minimize(rosenbrock, torch.tensor(start), solver=solver, strict=True)
    np.testing.assert_allclose(ours.value, theirs.x, atol=1e-5)
    if isinstance(solver, deq.LBFGS):
        assert ours.evaluations < 2 * theirs.nfev


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_the_objective_does_not_matter(scale):
    x = inputs(dtype=torch.float32).detach()
    scaled = deq.minimize(lambda z: scale * convex(z, x), 0 * x, strict=True).value
    assert relative_error(scaled, argmin(deq.LBFGS())(x)) < 1e-4


@given(seed=st.integers(0, 999), pairs=st.integers(1, 7))
def test_estimates_match_the_dense_updates(seed, pairs):
    torch.manual_seed(seed)
    eye, v = torch.eye(9, dtype=DOUBLE), torch.randn(1, 9, dtype=DOUBLE)
    steps = torch.randn(pairs, 9, dtype=DOUBLE)
    changes = steps * torch.linspace(1, 3, 9) + 0.1 * steps.sin()
    with torch.no_grad():
        bfgs, sr1 = (
            kind(initial_scale=0.2).estimate(v, m) for kind, m in [(deq.LBFGS, 4), (deq.SR1, 7)]
        )
        dense_bfgs = dense_sr1 = 0.2 * eye
        for k, (s, y) in enumerate(zip(steps, changes)):
            for estimate in (bfgs, sr1):
                estimate.update(s[None], y[None], torch.tensor([True]))
                assert_close(estimate.apply(y[None])[0], s)
            if k >= pairs - 4:
                left = eye - torch.outer(s, y) / (s @ y)
                dense_bfgs = left @ dense_bfgs @ left.T + torch.outer(s, s) / (s @ y)
            u = s - dense_sr1 @ y
            dense_sr1 = dense_sr1 + torch.outer(u, u) / (u @ y)
        assert_close(bfgs.apply(v), v @ dense_bfgs)
        assert_close(sr1.apply(v), v @ dense_sr1)


def polynomial(solver, degree, eigenvalues):
    """The share of the error that is left along each eigenvalue."""
    eigenvalues = torch.as_tensor(eigenvalues, dtype=DOUBLE)
    solver = dataclasses.replace(solver, max_steps=degree, tol=0, keep_best=False)
    start = torch.ones_like(eigenvalues)
    return deq.minimize(
        lambda z: (eigenvalues * z**2).sum() / 2, start, solver=solver
    ).value.numpy()


@pytest.mark.parametrize(
    ("degree", "expected"),
    [
        (1, [0.950660793, 0.703964758, 0.013215859]),
        (2, [0.892735153, 0.467283512, 0.259089273]),
        (5, [0.640220401, 0.221785436, 0.0859679011]),
        (10, [0.0978756537, 0.0146686451, 0.0162873268]),
    ],
)
def test_sobolev_matches_the_table(degree, expected):
    found = polynomial(deq.Sobolev(bounds=BOUNDS, alpha=1, eta=20), degree, [0.5, 3, 10])
    np.testing.assert_allclose(found, expected, atol=2e-9)


@pytest.mark.parametrize(("alpha", "eta"), [(0.5, 3.0), (2.5, 0.0), (0.0, 100.0)])
def test_sobolev_matches_its_definition(alpha, eta):
    nodes, weights = scipy.special.roots_jacobi(30, alpha - 0.5, alpha - 0.5)
    basis = [np.polynomial.Legendre.basis(k, BOUNDS) for k in range(8)]
    nodes = 5.25 + 4.75 * nodes
    values, slopes = (np.array([p.deriv(m)(nodes) for p in basis]) for m in (0, 1))
    gram = (values * weights) @ values.T + eta * (slopes * weights) @ slopes.T
    at_zero = np.array([p(0) for p in basis])
    best = np.linalg.solve(gram, at_zero)
    found = polynomial(deq.Sobolev(bounds=BOUNDS, alpha=alpha, eta=eta), 7, nodes)
    np.testing.assert_allclose(found, best @ values / (best @ at_zero), atol=1e-10)


def test_chebyshev_and_descent_match_their_polynomials():
    grid, chebyshev = np.linspace(*BOUNDS, 7), np.polynomial.Chebyshev.basis(9, BOUNDS)
    found = polynomial(deq.Chebyshev(bounds=BOUNDS), 9, grid)
    np.testing.assert_allclose(found, chebyshev(grid) / chebyshev(0), atol=1e-12)
    found = polynomial(deq.GradientDescent(bounds=BOUNDS), 9, grid)
    np.testing.assert_allclose(found, (1 - grid / 5.25) ** 9, atol=1e-12)


@every_minimiser
@pytest.mark.parametrize(
    "objective",
    [lambda z: z.sum(), lambda z: -z.square().sum(), lambda z: z[0] ** 2 - z[1] ** 2],
    ids=["linear", "concave", "saddle"],
)
def test_an_unbounded_problem_does_not_converge(solver, objective):
    start = torch.tensor([1.0, 0.3], dtype=DOUBLE)
    solution = deq.minimize(objective, start, solver=solver, outer_loss=square_loss)
    assert not solution.converged and solution.value.isfinite().all()


def test_a_failed_line_search_stops_early():
    def wrong_gradient(z):
        return (2 * z.detach().square() - z.square()).sum()

    solution = deq.minimize(wrong_gradient, torch.ones(3), solver=deq.LBFGS(max_steps=10_000))
    assert not solution.converged and solution.evaluations < 100


@pytest.mark.parametrize("kind", [deq.GradientDescent, deq.HeavyBall, deq.Chebyshev, deq.Sobolev])
def test_wrong_bounds(kind):
    solution = deq.minimize(
        lambda z: 50 * z.square().sum(), torch.ones(2), solver=kind(bounds=BOUNDS)
    )
    assert not solution.converged and solution.value.isfinite().all()
    for bounds in [(2, 1), (0, 1), 3, None]:
        with pytest.raises((ValueError, TypeError), match="bounds"):
            kind(bounds=bounds)


@pytest.mark.parametrize("objective", [lambda z: z**2, lambda z: z.sum(0), lambda z: 1.0])
def test_an_objective_of_the_wrong_shape(objective):
    with pytest.raises(ValueError, match="objective must return a scalar"):
        deq.minimize(objective, torch.ones(2, 3))


def test_the_gradient_at_a_maximum_warns():
    x = torch.zeros(2, requires_grad=True)
    z = deq.minimize(lambda z: -(z - x).square().sum(), torch.zeros(2)).value
    with pytest.warns(RuntimeWarning, match="strict minimum"):
        z.sum().backward()


def test_the_state_may_be_a_modules_parameters():
    model, x, y = torch.nn.Linear(6, 1).double(), inputs(20).detach(), inputs(20, 1).detach()

    def loss(parameters):
        return (torch.func.functional_call(model, parameters, x) - y).square().mean()

    found = deq.minimize(loss, dict(model.named_parameters())).value
    exact = torch.linalg.lstsq(torch.cat([x, torch.ones_like(y)], 1), y).solution[:, 0]
    assert_close(torch.cat([found["weight"][0], found["bias"]]), exact)
