"""The fixed-point solvers against dense textbook versions and SciPy."""

import dataclasses
from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

import deq
from tests.problems import (
    DOUBLE,
    SOLVERS,
    Contraction,
    dense_gradient,
    dense_system,
    inputs,
    relative_error,
    square_loss,
    value_and_gradient,
)

np = pytest.importorskip("numpy")
scipy = pytest.importorskip("scipy")
given = pytest.importorskip("hypothesis").given
st = pytest.importorskip("hypothesis.strategies")

contractions = given(seed=st.integers(0, 999), n=st.integers(1, 12), rate=st.floats(0.05, 0.8))


def dense_broyden(f, z, steps, memory=64, search=False):
    """The iterate after each evaluation, and the last `H`."""
    eye, r, length, iterates = torch.eye(len(z), dtype=DOUBLE), f(z) - z, 1.0, []
    for k in range(steps):
        if k % memory == 0:
            inverse = eye
        s = length * inverse @ r
        new = f(z + s) - (z + s)
        if search and length > 1 / 16 and new.norm() > (1 - 1e-4 * length) * r.norm():
            length /= 2
        else:
            image = inverse @ (r - new)
            inverse = inverse + torch.outer(s - image, s @ inverse) / (s @ image)
            z, r, length = z + s, new, 1.0
        iterates.append(z)
    return iterates, inverse


@pytest.mark.parametrize(("memory", "search"), [(64, False), (4, False), (64, True)])
def test_broyden_matches_the_dense_method(memory, search):
    cell, x, v = Contraction(20, rate=4.0 if search else 1.2), inputs(4, 20), inputs(4, 20)
    shift = torch.zeros_like(x, requires_grad=True)  # its gradient is u itself
    solver = deq.Broyden(max_steps=11, tol=0, memory=memory, line_search=search, keep_best=False)
    solution = deq.DEQ(lambda z, x: cell(z, x) + shift, solver, deq.SHINE()).solve(
        x, iterates=range(1, 12)
    )
    (u,) = torch.autograd.grad(solution.value, shift, v)
    repeats = 0
    for i in range(4):
        iterates, inverse = dense_broyden(
            lambda z, i=i: cell(z, x[i]), 0 * x[i], 11, memory, search
        )
        assert_close([z[i] for z in solution.iterates], iterates, rtol=1e-9, atol=1e-10)
        assert_close(u[i], inverse.T @ v[i], rtol=1e-7, atol=1e-8)
        repeats += sum(a is b for a, b in pairwise(iterates))
    assert (repeats > 0) == search


def test_the_line_search_rescues_a_diverging_solve():
    z0 = torch.tensor([3.0, 10.0], dtype=DOUBLE)
    plain, searched = (
        deq.root_find(lambda z: 5 * z.atan(), z0, solver=deq.Broyden(line_search=search))
        for search in (False, True)
    )
    assert searched.converged.all() and not plain.converged.all()


def test_broyden_stays_accurate_over_a_long_float32_run():
    slope, x = torch.linspace(-0.999, 0.999, 4000), torch.randn(2, 4000)
    solver = deq.Broyden(max_steps=600, memory=600)
    assert deq.DEQ(lambda z, x: slope * z + x, solver).solve(x).converged.all()


@pytest.mark.parametrize("name", SOLVERS)
@contractions
def test_solutions_match_scipy_and_gradients_a_dense_solve(name, seed, n, rate):
    torch.manual_seed(seed)
    cell, x, v = Contraction(n, rate, seed=seed), inputs(2, n), inputs(2, n)
    solver = dataclasses.replace(SOLVERS[name], max_steps=200)
    z = deq.DEQ(cell, solver, strict=True, outer_loss=square_loss)(x)
    weight = cell.weight.detach().numpy()
    for zi, xi in zip(z.detach().numpy(), x.detach().numpy()):
        found = scipy.optimize.root(
            lambda z, xi=xi: np.tanh(weight @ z + xi) - z, 0 * xi, tol=1e-12
        )
        np.testing.assert_allclose(zi, found.x, atol=1e-8)
    assert_close(torch.autograd.grad(z, x, v)[0], dense_gradient(cell, z, x, v))


class Recorded(deq.Problem):
    """`r = cell(z, x) − z`, remembering every point."""

    kind = "fixed_point"

    def __init__(self, cell, x, outer=None):
        self.cell, self.x, self.points = cell, x, []
        self.has_outer_loss, self.outer = outer is not None, outer

    def evaluate(self, z):
        r = self.cell(z, self.x) - z
        self.points.append(deq.Point(z, r, r.norm(dim=1), torch.ones(len(z))))
        return self.points[-1]

    def linearize(self, z):
        self.system = dense_system(self.cell, z, self.x)
        return self.evaluate(z), lambda sigma: (sigma[:, None] @ self.system)[:, 0]

    def outer_gradient(self, z):
        return self.outer

    def run(self, solver):
        with torch.no_grad():
            point, active = self.evaluate(torch.zeros_like(self.x)), torch.ones(len(self.x)) > 0
            state = solver.init(self, point)
            for _ in range(solver.max_steps):
                point, state = solver.step(self, point, state, active)
        return state


@given(seed=st.integers(0, 999), steps=st.integers(1, 5))
def test_each_update_meets_its_secant_condition(seed, steps):
    torch.manual_seed(seed)
    cell, x = Contraction(12, 0.9, seed=seed), inputs(2, 12)
    for solver, pairs in [(deq.Broyden, 1), (deq.Anderson, steps)]:
        problem = Recorded(cell, x)
        estimate = problem.run(solver(max_steps=steps, tol=0))
        for old, new in list(zip(problem.points, problem.points[1:]))[-pairs:]:
            assert relative_error(estimate.apply(old.r - new.r), new.z - old.z) < 1e-8
        a, b = inputs(2, 12).detach(), inputs(2, 12).detach()
        assert_close((a * estimate.apply(b)).sum(), (estimate.apply_transposed(a) * b).sum())

    problem = Recorded(cell, x)
    estimate = problem.run(deq.AdjointBroyden(max_steps=steps, tol=0))
    sigmas = [(estimate, problem.points[-1].r)]
    v = inputs(2, 12).detach()
    aware = Recorded(cell, x, v).run(deq.AdjointBroyden(max_steps=steps, tol=0, opa_every=9))
    sigmas.append((aware, estimate.apply_transposed(v)))
    for inverse, sigma in sigmas:
        w = (sigma[:, None] @ problem.system)[:, 0]
        assert relative_error(inverse.apply_transposed(w), sigma) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_opa_at_least_halves_the_error_of_shine(seed):
    cell, x = Contraction(50, 0.9, seed=seed), inputs(8, 50)
    exact = value_and_gradient(deq.DEQ(cell), x)[1]

    def error(opa_every):
        solver = deq.AdjointBroyden(max_steps=15, tol=0, opa_every=opa_every)
        layer = deq.DEQ(cell, solver, deq.SHINE(), outer_loss=square_loss)
        return relative_error(value_and_gradient(layer, x)[1], exact)

    assert error(5) < error(None) / 2


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("sign", [1, -1])
def test_root_find_takes_either_sign(name, sign):
    cell, x, v = Contraction(), inputs(), inputs()

    def g(z, x):
        return sign * (cell(z, x) - z)

    options = {"solver": SOLVERS[name], "outer_loss": square_loss}
    solution = deq.root_find(g, torch.zeros_like(x), (x,), strict=True, **options)
    assert_close(solution.residual, g(solution.value, x).norm(dim=1))
    gradient = torch.autograd.grad(solution.value, x, v)[0]
    assert_close(gradient, dense_gradient(cell, solution.value, x, v))
    rough = deq.root_find(g, torch.zeros_like(x), (x,), backward=deq.JacobianFree(), **options)
    assert relative_error(torch.autograd.grad(rough.value, x, v)[0], gradient) < 0.5
