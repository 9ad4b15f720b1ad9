"""What a solve must do on a GPU, beyond the guarantees that it keeps everywhere."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from deq.models import MDEQ, MDEQConfig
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
    value_and_gradient,
)
from tests.solvers.test_reversible import by_hand, reversible

pytestmark = pytest.mark.cuda


@pairings()
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (1, 2), (3, 5)], ids=str)
@pytest.mark.filterwarnings("ignore:.*drifted")
def test_no_size_needs_a_compiler(pairing, shape):
    """The simulated GPU raises for a kernel that does."""
    layer = pairing.with_solvers(max_steps=3, tol=0).layer(lambda z, x: (z / 2 + x).sin())

    def derivatives(x):
        found = [torch.autograd.functional.jacobian(layer, x, vectorize=True)]
        if pairing.exact:
            found.append(torch.autograd.functional.hvp(lambda x: layer(x).sum(), x, x)[1])
        return found

    x = inputs(*shape).detach()
    assert_close(derivatives(x.cuda()), derivatives(x), check_device=False, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("solver", [deq.LBFGS, deq.SR1, deq.Broyden])
@pytest.mark.parametrize("backward", [deq.Implicit(), deq.SHINE(), deq.Unrolled()], ids=repr)
@pytest.mark.parametrize("size", [1, 4])
def test_a_minimum_needs_no_compiler(solver, backward, size):
    def gradient(a):
        def energy(z):
            return (z.exp() - a * z).sum()

        options = {"solver": solver(tol=1e-6), "backward": backward}
        if solver is deq.Broyden:
            solution = deq.root_find(lambda z: z.exp() - a, torch.zeros_like(a), **options)
        else:
            solution = deq.minimize(energy, torch.zeros_like(a), **options)
        return torch.autograd.grad(solution.value.sum(), a)

    a = (1.2 + torch.rand(size, dtype=DOUBLE)).requires_grad_()
    assert_close(gradient(a.cuda()), gradient(a), check_device=False, rtol=1e-4, atol=1e-6)


@pytest.fixture
def tf32_products():
    torch.set_float32_matmul_precision("high")
    yield
    assert torch.get_float32_matmul_precision() == "high" and torch.backends.cuda.matmul.allow_tf32
    torch.set_float32_matmul_precision("highest")


@pairings(lambda pairing: not pairing.backward.unrolls)
def test_allowing_tf32_leaves_the_solvers_algebra_alone(pairing, request, monkeypatch):
    if pairing.backward == deq.SHINE(project=True):  # It would trust this cell's steps less.
        monkeypatch.setattr("deq._cell.call.rounds_to_tf32", lambda *_: False)
    layer = pairing.with_solvers(max_steps=4, tol=0).layer(lambda z, x: (0.9 * z + x).sin())
    x = inputs(3, 64, torch.float32).cuda()
    expected = value_and_gradient(layer, x)
    request.getfixturevalue("tf32_products")
    assert_close(value_and_gradient(layer, x), expected, rtol=0, atol=0)


def test_the_jacobian_penalty_of_an_mdeq_in_half_precision():
    config = MDEQConfig(channels=(8, 8), head_channels=(2, 2), groups=2)
    model, images = MDEQ(config).cuda(), torch.randn(4, 3, 8, 8).cuda()

    def penalty_and_gradient(lowered):
        torch.manual_seed(1)
        with autocast(images, lowered):
            injection = model.inject(images)
            state = model.unroll(injection, 2)
            penalty = deq.jacobian_penalty(model.deq.cell, state, (injection,))
        gradients = torch.autograd.grad(penalty, model.deq.parameters(), materialize_grads=True)
        return penalty, torch.cat([gradient.flatten() for gradient in gradients])

    found, exact = penalty_and_gradient(True), penalty_and_gradient(False)
    assert relative_error(found[0], exact[0]) < 0.05 and relative_error(found[1], exact[1]) < 0.3


def test_attention_under_autocast():
    block = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True).cuda()
    x = (2 * torch.randn(3, 5, 16)).cuda().requires_grad_()
    layer = deq.DEQ(
        lambda z, x: block(z + x) * (x / 8).to(torch.get_autocast_dtype("cuda")).softmax(2).add(0.5)
    )
    with autocast(x):
        z = layer(x)
    solutions = z, iterated(layer.cell, 0 * x, x, steps=40)
    assert relative_error(*(torch.autograd.grad(z.sin().sum(), x)[0] for z in solutions)) < 0.05


def test_shine_after_convolutions_in_tf32():
    convolution, x = nn.Conv1d(8, 8, 3, padding=1).cuda(), torch.randn(4, 8, 8).cuda()
    layer = deq.DEQ(lambda z, x: torch.tanh(convolution(z) / 4 + x), deq.Anderson(), deq.SHINE())
    solutions = layer(x), iterated(layer.cell, 0 * x, x, steps=20)
    found, exact = (torch.autograd.grad(square_loss(z), convolution.weight)[0] for z in solutions)
    assert relative_error(found, exact) < 0.15


@pairings()
@pytest.mark.filterwarnings("ignore:.*drifted")
def test_without_a_tolerance_neither_pass_waits(pairing, simulated):
    layer, x = pairing.with_solvers(max_steps=5, tol=0).layer(Contraction().cuda()), inputs().cuda()
    with simulated.counting() as counts:
        value_and_gradient(layer, x)
    assert counts.total() > 50 and simulated.waits(counts) == 0


def test_a_preconditioner_learns_without_a_wait(simulated):
    methods = deq.Broyden(max_steps=5, tol=0), deq.SHINE(project=True)
    layer = deq.DEQ(Contraction(), *methods, preconditioner=deq.ChannelPreconditioner(6)).cuda()
    x = inputs().cuda()
    with simulated.counting() as counts:
        value_and_gradient(layer, x)
    assert layer.preconditioner.moments0.any() and simulated.waits(counts) == 0


@each_solver()
def test_with_a_tolerance_a_step_waits_at_most_once(pairing, simulated):
    if pairing.solver == deq.Newton(dense_up_to=0):
        pytest.skip("its linear solves wait too")
    layer, x = pairing.with_solvers(max_steps=5).layer(Contraction().cuda()), inputs().cuda()
    with simulated.counting() as counts:
        layer(x)
    for_ties = isinstance(pairing.solver, deq.Newton)
    # It also looks at the result, and for failures.
    assert 2 <= simulated.waits(counts) - for_ties <= 7


@pytest.mark.parametrize("kind", [deq.Broyden, deq.Anderson, deq.Picard])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("budget", [9, 60])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_looking_less_often_changes_no_result(simulated, monkeypatch, kind, dtype, budget):
    weight, x = torch.randn(2, 24, 24).to("cuda", dtype).unbind()
    rates = torch.linspace(0.02, 0.17, 24).to(x)[:, None]
    backward = deq.JacobianFree() if kind is deq.Picard else deq.SHINE()
    layer = deq.DEQ(lambda z, x: (rates * z @ weight + x).tanh(), kind(max_steps=budget), backward)

    def solve():
        with simulated.counting() as counts:
            found = layer.solve(x.requires_grad_())
        gradient = torch.autograd.grad(found.value.square().sum(), x)
        return (found.value, found.steps, found.status, found.trace, gradient), counts

    seldom, few = solve()
    monkeypatch.setattr("deq.solvers._pace._LONGEST_GAP", 1)
    always, many = solve()
    assert_close(seldom, always, rtol=0, atol=0)
    assert simulated.waits(few) < simulated.waits(many)


def test_a_batch_of_graphs_waits_three_times_without_a_tolerance(simulated):
    x, index = inputs(5).cuda(), torch.tensor([0, 1, 1, 1, 1]).cuda()
    layer = deq.DEQ(
        Contraction().cuda(), deq.Broyden(max_steps=5, tol=0), sample_index=lambda _: index
    )
    with simulated.counting() as counts:
        layer(x)
    assert simulated.waits(counts) == 3


@pytest.mark.parametrize("lowered", [False, True])
def test_reversible_warns_of_drift_if_and_only_if_the_gradient_suffers(lowered):
    linear, x, told = nn.Linear(16, 16).cuda(), torch.randn(8, 16).cuda(), []

    def f(z, x):
        return torch.tanh(linear(z) / 2 + x)

    def gradient(solve):
        with autocast(x, lowered):
            z = solve()
        return torch.autograd.grad(z.sin().sum(), linear.weight)[0]

    for steps in (6, 12, 18, 24, 50, 80):
        exact = gradient(partial(by_hand, f, x, 0.8, steps))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            error = relative_error(gradient(partial(reversible(f, 0.8, steps), x)), exact)
            torch.cuda.synchronize()
            deq.DEQ(f, deq.Picard(max_steps=20, tol=0))(x)  # This gives any warning that is due.
        told.append(bool(caught))
        assert told[-1] or error < (0.02 if lowered else 1e-3)
        assert not told[-1] or steps > 18
    assert any(told)


def test_tied_rows_without_a_tolerance_are_told():
    ring = torch.eye(12).roll(1, 0).cuda()
    layer = deq.DEQ(lambda z, x: 0.7 * ring @ z + x, deq.Picard(max_steps=80, tol=0))
    with pytest.warns(RuntimeWarning, match="batched=False"):
        layer(torch.eye(12, 2).cuda())
        torch.cuda.synchronize()
        layer(torch.ones(12, 2).cuda())
    z = layer(torch.randn(12, 2).cuda().requires_grad_())
    with pytest.warns(RuntimeWarning, match="batched=False"):
        z[0].sum().backward()
        torch.cuda.synchronize()
        layer(torch.ones(12, 2).cuda())


def test_the_last_solve_of_a_program_is_told_too(simulated, tmp_path):
    (script := tmp_path / "last.py").write_text(
        "import torch, deq\n"
        "torch.cuda.Event.query = lambda event: hasattr(event, 'done')  # a device that is busy\n"
        "torch.cuda.Event.synchronize = lambda event: setattr(event, 'done', True)\n"
        "deq.DEQ(lambda z, x: 2 * z + x, deq.Picard(tol=0))(torch.ones(2, 3, device='cuda'))\n"
    )
    words = [sys.executable, "-m", "tests.simulated", "a100", script]
    done = subprocess.run(words, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert "the solve diverged" in done.stderr
