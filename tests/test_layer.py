"""The layer's options, bad arguments, and torch.compile."""

import dataclasses
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close

import deq
from tests.problems import BACKWARDS, SOLVERS, Contraction, inputs, pairings, value_and_gradient


def test_import_loads_nothing_heavier_than_torch():
    code = (
        "import sys, torch; before = set(sys.modules); import deq;"
        "new = {name.split('.')[0] for name in set(sys.modules) - before};"
        "print(sorted(new - sys.stdlib_module_names - {'deq'}))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "option",
    [*SOLVERS.values(), *BACKWARDS.values(), deq.Sobolev(bounds=[1, 2]), deq.QNBO()],
    ids=repr,
)
def test_options_are_values(option):
    assert deq.parse(repr(option)) == option == pickle.loads(pickle.dumps(option))
    assert hash(option) == hash(deq.parse(repr(option)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        option.max_steps = 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Broydon", "did you mean Broyden"),
        ("Broyden(max_step=3)", "did you mean max_steps"),
        ("Broyden(", "cannot read"),
        ("Broyden(max_steps=1+len(''))", "not a plain value"),
        ("os.getcwd()", "unknown name"),
    ],
)
def test_parse_errors(text, message):
    with pytest.raises(ValueError, match=message):
        deq.parse(text)


def half(z, x):
    return z / 2 + x


X = torch.ones(3, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deq.Broyden(max_steps=-1), "max_steps"),
        (lambda: deq.Broyden(max_steps=2.5), "max_steps"),
        (lambda: deq.Broyden(tol=float("nan")), "tol"),
        (lambda: deq.Broyden(line_search="no"), "line_search"),
        (lambda: deq.Anderson(memory=0), "memory"),
        (lambda: deq.SHINE(refine=-1), "refine"),
        (lambda: deq.SHINE(fallback=True), "fallback"),
        (lambda: deq.Implicit(deq.LBFGS()), "use GMRES"),
        (lambda: deq.DEQ(half, deq.Broyden), "solver must be an instance"),
        (lambda: deq.DEQ(half, deq.GMRES()), "use solver=Broyden"),
        (lambda: deq.DEQ(half, backward=deq.QNBO()), "use backward=SHINE"),
        (lambda: deq.minimize(torch.sum, X, solver=deq.Broyden()), "use solver=LBFGS"),
        (lambda: deq.DEQ(half, deq.AdjointBroyden(opa_every=2))(X), "outer_loss"),
        (lambda: deq.DEQ(half)(X.long()), "x holds torch.int64; pass z0"),
        (lambda: deq.DEQ(half)(X, z0=X.long()), "z0 must be floating point"),
        (lambda: deq.DEQ(half)(X, z0=X[:2]), r"z0 has batch size 2, but args\[0\] has 3"),
        (lambda: deq.DEQ(half)(X, z0=(X, X[:2])), r"z0\[1\] has batch size 2"),
        (lambda: deq.DEQ(half)(X.double(), z0=X), "float64, but z0 is torch.float32"),
        (lambda: deq.DEQ(half)(X[0, 0]), "batched=False"),
        (lambda: deq.fixed_point(half, X, args=X), "args must be a tuple"),
        (lambda: deq.DEQ(lambda z, x: x.add_(z))(X.clone()), r"writes into args\[0\]"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pairings()
def test_a_cell_may_write_into_the_state(pairing):
    x, z0 = inputs(), torch.ones(3, 6, dtype=torch.float64)
    writes, copies = pairing.layer(lambda z, x: z.mul_(0.5).add_(x)), pairing.layer(half)
    ours = value_and_gradient(lambda x: writes(x, z0=z0), x)
    assert_close(ours, value_and_gradient(lambda x: copies(x, z0=z0), x))
    assert z0.eq(1).all()


def test_statistics_and_warm_starts():
    calls, x = [], inputs()
    cell = Contraction()
    cell.register_forward_hook(lambda *_: calls.append(1))
    layer = deq.DEQ(cell, deq.Broyden(tol=0, atol=1e-6))
    cold = layer.solve(x)
    assert cold.evaluations == len(calls) and cold.trace.shape == (cold.steps.max() + 1, 3)
    warm = layer.solve(x, z0=cold.value)
    assert not warm.steps.any() and warm.converged.all()
    assert_close(*(torch.autograd.grad(s.value.sum(), x) for s in (warm, cold)))
    single = deq.DEQ(cell, batched=False).solve(x)
    assert single.converged.shape == single.residual.shape == () and single.trace.ndim == 1


def test_opa_needs_no_outer_loss_without_gradients():
    with torch.no_grad():
        assert_close(deq.DEQ(half, deq.AdjointBroyden(opa_every=1))(X), 2 * X)


def test_budgets():
    layer = deq.DEQ(lambda z, x: z + x, deq.Picard(max_steps=5), eval_steps=9, jitter=2)
    assert {int(layer.solve(X).steps[0]) for _ in range(60)} == {3, 4, 5, 6, 7}
    assert layer.eval().solve(X).steps[0] == 9


def test_further_arguments_reach_the_cell():
    assert_close(deq.DEQ(lambda z, x, a, *, b: a * z + b * x)(X, 0.5, b=3), 6 * X)


@pytest.mark.parametrize("backward", [deq.Implicit(), deq.SHINE(refine=2)], ids=repr)
def test_compiling_a_model_or_its_cell(backward):
    torch.compiler.reset()

    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            self.linear = nn.utils.parametrizations.weight_norm(nn.Linear(6, 6))

        def forward(self, z, x):
            return torch.tanh(self.linear(z) / 2 + x)

    layer = deq.DEQ(Cell(), backward=backward)
    model, x = nn.Sequential(nn.Linear(6, 6), layer, nn.Linear(6, 2)).double(), inputs()

    def gradients(model):
        return torch.autograd.grad(model(x).square().sum(), list(model.parameters()))

    expected = gradients(model)
    assert_close(gradients(torch.compile(model, backend="aot_eager")), expected)
    layer.cell.compile(backend=(counter := CompileCounterWithBackend("aot_eager")))
    assert_close(gradients(model), expected)
    graphs = counter.frame_count
    layer.cell.linear.parametrizations.weight.original0.data *= 0.5
    changed = gradients(model)
    assert 0 < counter.frame_count == graphs <= 3
    with torch.compiler.set_stance("force_eager"):
        assert_close(changed, gradients(model))
