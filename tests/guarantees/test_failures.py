"""Right, or told: statuses, warnings, and solves that recover."""

import math
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from deq import Status
from tests.problems import (
    DOUBLE,
    Contraction,
    autocast,
    each_solver,
    inputs,
    iterated,
    pairings,
    relative_error,
    square_loss,
)


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pairings()
@pytest.mark.parametrize("budget", [{}, {"max_steps": 3}, {"max_steps": 25, "tol": 0}], ids=str)
def test_a_healthy_solve_is_silent(pairing, budget):
    warnings.filterwarnings("ignore", ".*gradient is right, but slow")  # 25 steps undone
    x = inputs(4, dtype=torch.float32)
    if x.is_cuda and pairing.backward.unrolls and isinstance(pairing.solver, deq.Reversible):
        budget = budget and budget | {"max_steps": 3}  # Without a wait, drift can't be repaired.
    solution = pairing.with_solvers(**budget).layer(Contraction(dtype=x.dtype)).solve(x)
    square_loss(solution.value[::2]).backward()
    expected = torch.where(solution.converged, Status.CONVERGED, Status.MAX_STEPS)
    assert solution.status.equal(expected) and (budget or solution.converged.all())


def test_each_sample_has_its_own_status():
    rate = torch.tensor([[0.5], [0.9], [3.0], [0.5]])
    x = torch.tensor([[1.0], [1.0], [1.0], [torch.nan]])
    with pytest.warns(RuntimeWarning, match="diverged") as caught:
        solution = deq.DEQ(lambda z, x: rate * z + x, deq.Picard(max_steps=19)).solve(x)
    expected = [Status.CONVERGED, Status.MAX_STEPS, Status.DIVERGED, Status.NONFINITE]
    assert solution.status.tolist() == expected and len(caught) == 1


def test_a_warning_comes_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for rate in (2, 3, 4):
            deq.fixed_point(lambda z, rate=rate: rate * z + 1, torch.zeros(2), solver=deq.Picard())
    assert len(caught) == 1


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson, deq.AdjointBroyden])
@pytest.mark.parametrize("tol", [1e-2, 1e-3, None, 0])
def test_a_prenorm_block_that_runs_off_has_not_converged(solver, tol):
    block = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True, norm_first=True)
    x = torch.randn(8, 5, 16)
    warnings.simplefilter("ignore")
    with torch.no_grad():
        solution = deq.DEQ(lambda z, x: block(z + x), solver(tol=tol)).solve(x)
        z = solution.value.double()
        gap = (block.double()(z + x) - z).flatten(1).norm(dim=1) / x.flatten(1).norm(dim=1)
    assert (gap > 0.5).any() and not (solution.converged & (gap > 0.5)).any()


@pytest.mark.parametrize(
    ("f", "expected"),
    [(lambda z: 0.9999 * z + 1, 1e4), (lambda z: torch.tanh(2 * z + 1e-7), 0.957504)],
    ids=["slow", "from an unstable start"],
)
def test_a_solution_far_from_the_start_has_converged(f, expected):
    solver = deq.Broyden() if expected > 1 else deq.Picard()
    solution = deq.fixed_point(f, torch.zeros(1, dtype=DOUBLE), solver=solver, strict=True)
    assert solution.value.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("start", [8.0, 15.0, 21.0, 30.0])
def test_a_start_with_a_huge_residual_does_not_loosen_the_tolerance(start):
    z0 = torch.tensor([start])
    warnings.simplefilter("ignore")
    root = deq.root_find(lambda z: z.exp() - 2, z0)
    assert not root.converged or root.value.item() == pytest.approx(math.log(2), abs=0.01)
    minimum = deq.minimize(lambda z: z.exp() - 2 * z, z0)
    assert minimum.value.item() == pytest.approx(math.log(2), abs=0.02)


def test_a_steep_function_still_converges():
    solution = deq.root_find(lambda z: 1e4 * (z - 1.1), torch.zeros(1), strict=True)
    assert solution.value.item() == pytest.approx(1.1, rel=1e-4)
    for target in (1.1, 47.3):
        z = deq.minimize(lambda z, t=target: 1e7 * (z - t) ** 2, torch.zeros(()), strict=True).value
        assert z.item() == pytest.approx(target, rel=1e-4)


@each_solver()
@pytest.mark.parametrize("tol", [None, 0])
def test_a_step_that_lands_on_nan_backs_off(pairing, tol):
    def f(z, x):
        return torch.where(z < 0, torch.nan, x + 0.6 * (x - z))

    x = torch.ones(3, 1, dtype=DOUBLE)
    layer = pairing.with_solvers(tol=tol).layer(f)
    assert_close(layer(x, z0=x * torch.tensor([[2], [5], [40]])), x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("backward", [deq.Implicit(), deq.SHINE()], ids=repr)
def test_a_root_at_the_edge_of_its_domain(backward):
    a = torch.tensor([0.01, 2.0], dtype=DOUBLE, requires_grad=True)
    z = deq.root_find(lambda z: z.log() - a.log(), torch.ones_like(a), backward=backward).value
    assert_close((z, *torch.autograd.grad(z.sum(), a)), (a, torch.ones_like(a)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("backward", [deq.Implicit(), deq.Unrolled()], ids=repr)
@pytest.mark.parametrize("n", [2, 6])
def test_broyden_gets_past_a_singular_update(n, backward):
    skew = torch.block_diag(*[torch.tensor([[0.0, k], [-k, 0.0]]) for k in range(1, n // 2 + 1)])
    skew, b = skew.double(), torch.randn(n, dtype=DOUBLE)
    options = {"batched": False, "strict": True, "backward": backward}
    z = deq.root_find(lambda z: skew @ z - b, torch.zeros_like(b), **options).value
    assert_close(z, torch.linalg.solve(skew, b))


@pytest.mark.parametrize("tol", [None, 0])
def test_nan_from_finite_input_is_told_and_a_nan_input_is_not(tol):
    layer, x = deq.DEQ(lambda z, x: z / z.norm() / 4 + x, deq.Broyden(tol=tol)), inputs()
    with pytest.warns(RuntimeWarning, match="another z0"):
        assert layer.solve(x).status.eq(Status.NONFINITE).all()
    spoiled = x.detach().index_fill(0, torch.tensor([1]), torch.nan)
    status = deq.DEQ(Contraction(), deq.Broyden(tol=tol)).solve(spoiled).status
    assert status.eq(Status.NONFINITE).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "solver",
    [deq.Broyden(), deq.Picard(), deq.GMRES(), deq.Anderson(max_steps=40, tol=0)],
    ids=repr,
)
def test_a_failed_backward_solve_is_told(solver):
    weight = 0.999 * torch.linalg.qr(torch.randn(80, 80, dtype=DOUBLE))[0]
    x = inputs(2, 80)
    z0 = torch.linalg.solve(torch.eye(80) - weight, x.T).T
    z = deq.DEQ(lambda z, x: z @ weight.T + x, backward=deq.Implicit(solver))(x, z0=z0)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        z.sum().backward()


@pytest.mark.parametrize("solver", [None, deq.GMRES(), deq.Broyden()], ids=repr)
def test_a_singular_adjoint_system_is_told(solver):
    """Adding a constant to Sinkhorn's potential gives another solution."""
    cost = torch.rand(1, 4, 5, dtype=DOUBLE, requires_grad=True)

    def f(g):
        rows = -math.log(4) - (g[:, None] - cost).logsumexp(2)
        return -math.log(5) - (rows[:, :, None] - cost).logsumexp(1)

    g = deq.fixed_point(f, cost.new_zeros(1, 5), backward=deq.Implicit(solver)).value
    with pytest.warns(RuntimeWarning, match="singular"):
        g.sum().backward()


@pytest.mark.parametrize("backward", [deq.Implicit(), deq.SHINE(refine=3), deq.QNBO()], ids=repr)
def test_a_hypergradient_from_an_unsolved_problem_is_told(backward):
    curvature = torch.logspace(-3, 0, 30, dtype=DOUBLE)
    target = torch.ones(30, dtype=DOUBLE, requires_grad=True)

    def hypergradient(steps):
        def inner(w):
            return (curvature * (w - target) ** 2).sum()

        options = {"solver": deq.LBFGS(max_steps=steps), "backward": backward}
        return torch.autograd.grad(
            deq.minimize(inner, 0 * curvature, **options).value.sum(), target
        )

    hypergradient(500)
    with pytest.warns(RuntimeWarning, match="far from solved"):
        hypergradient(2)


def test_a_function_that_changes_with_the_gradient_mode_is_told():
    layer = deq.DEQ(lambda z, x: z / 2 + x + torch.is_grad_enabled() * z.detach().sign())
    with pytest.warns(RuntimeWarning, match="changes from call to call"):
        assert not layer.solve(inputs()).converged.any()


def tf32(x):
    """Round to TF32's ten bits, as an A100 does to the inputs of a convolution."""
    rounded = ((x.detach().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
    return x + (rounded - x.detach())


@each_solver()
@pytest.mark.parametrize("precision", ["tf32", "autocast"])
def test_a_solve_stops_at_the_cells_rounding_floor(pairing, precision):
    weight, x = Contraction(256, dtype=torch.float32).weight, inputs(8, 256, torch.float32)
    exact = iterated(lambda z: torch.tanh(z @ weight + x), 0 * x, steps=30)

    def f(z, x):
        if precision == "tf32":
            return torch.tanh(tf32(z + x) @ weight - x @ weight + x)
        return torch.tanh((z @ weight).float() + x)

    with autocast(x, enabled=precision == "autocast"):
        default = pairing.layer(f, strict=True).solve(x)
        named = pairing.with_solvers(tol=1e-7).layer(f).solve(x)
    for solution in (default, named):
        assert solution.steps.max() < 30 and relative_error(solution.value, exact) < 5e-3
        assert set(solution.status.tolist()) <= {Status.ROUNDING, Status.CONVERGED}
    assert named.converged.equal(named.status == Status.CONVERGED)
    # Plain iteration can land on an exact fixed point of the rounded function.
    assert (named.status == Status.ROUNDING).any() or isinstance(pairing.solver, deq.Picard)


@pytest.mark.parametrize("activation", [torch.relu, torch.tanh])
def test_slow_progress_is_not_taken_for_rounding(activation):
    weight = 0.99 * torch.linalg.qr(torch.randn(64, 64))[0]
    x = 0.01 * torch.randn(4, 64)
    layer = deq.DEQ(lambda z, x: activation(z @ weight + x + 1e-2), deq.Picard(max_steps=1500))
    assert layer.solve(x).status.eq(Status.CONVERGED).all()


@pytest.mark.cuda
def test_a_busy_gpus_answer_is_told_once_by_the_first_solve_after_it_arrives(monkeypatch):
    x, solver = torch.ones(2, 3, device="cuda"), deq.Picard(max_steps=20, tol=0)
    healthy = deq.DEQ(lambda z, x: z / 2 + x, solver)
    with monkeypatch.context() as patch:  # A warning in this block would be an error.
        patch.setattr(torch.cuda.Event, "query", lambda _: False)
        deq.DEQ(lambda z, x: 2 * z + x, solver)(x)
        healthy(x)
    torch.cuda.synchronize()
    with pytest.warns(RuntimeWarning, match="diverged"):
        healthy(x)
    healthy(x)


@pytest.mark.parametrize("size", [1e-2, 1e-3])
def test_a_bounded_cell_that_grows_from_a_tiny_input_has_not_diverged(size):
    layer = deq.DEQ(lambda z, x: torch.tanh(2 * z + x), deq.Picard(max_steps=8))
    assert (layer.solve(size * torch.ones(3, 4)).status == deq.Status.MAX_STEPS).all()


def test_a_state_that_drifts_off_within_the_default_budget():
    with pytest.warns(RuntimeWarning, match="diverged"):
        deq.DEQ(lambda z, x: z + x, deq.Picard())(torch.ones(3, 4))


def test_unrolling_a_sample_that_begins_at_its_solution():
    x = torch.tensor([[0.0], [1.0]], requires_grad=True)
    layer = deq.DEQ(lambda z, x: z / 2 + x, deq.Picard(tol=0), deq.Unrolled())
    assert_close(torch.autograd.grad(layer(x).sum(), x)[0], torch.full((2, 1), 2.0))
    layer.solver = deq.Picard()
    with pytest.warns(RuntimeWarning, match="took no step"):
        layer(x)
