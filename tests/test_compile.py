"""torch.compile, torch.export and ONNX, against the eager results."""

import copy
import functools

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.testing import assert_close

import deq
from tests.tiers import slow

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SOLVERS = [deq.Broyden, deq.Anderson, deq.Picard]
SHORT = {"max_steps": 3, "tol": 0}


class Cell(nn.Module):
    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(6, 6), *layers)

    def forward(self, z, x):
        return torch.tanh(self.layers(z + x) / 4 + x)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def counter():
    from torch._dynamo.testing import CompileCounterWithBackend

    return CompileCounterWithBackend("aot_eager")


def compare(layer, prepare, shape=(4, 6), calls=1, dtype=torch.float64, **tolerances):
    """The output, gradients and buffers of a prepared model and of its eager copy."""
    model = nn.Sequential(nn.Linear(6, 6), layer).to(dtype)
    eager, prepared = copy.deepcopy(model), prepare(model)
    for seed in range(calls):
        x, results = torch.randn(shape, dtype=dtype), []
        for call, module in ((prepared, model), (eager, eager)):
            torch.manual_seed(seed)
            y = call(x)
            gradients = torch.autograd.grad(y.sin().sum(), list(module.parameters()))
            results.append((y, gradients, module.state_dict()))
        assert_close(*results, **tolerances)


whole = functools.partial(torch.compile, fullgraph=True, backend="aot_eager")
METHODS = [deq.SHINE(1.8), deq.JacobianFree(), deq.Phantom(2), deq.Implicit(max_order=1)]
GRID = [(s, b) for s in SOLVERS for b in METHODS if s.has_estimate or not b.needs_estimate]


@pytest.mark.parametrize(
    ("solver", "backward"), [GRID[-3], *slow(*GRID[:-3], *GRID[-2:])], ids=repr
)
def test_one_graph(solver, backward):
    compare(deq.DEQ(Cell(), solver(**SHORT), backward), whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "backward"),
    [
        (deq.Broyden(**SHORT), deq.Implicit()),
        (deq.Broyden(max_steps=5, tol=0, memory=2, line_search=True), deq.SHINE(refine=2)),
        (deq.Picard(**SHORT, keep_best=False), deq.Implicit(deq.Broyden(**SHORT), 1)),
        (deq.Anderson(max_steps=4, tol=0.1), deq.SHINE(recompute=True)),
        (deq.Broyden(**SHORT), deq.Unrolled()),
    ],
    ids=repr,
)
def test_one_graph_with_dropout_batchnorm_and_spectral_norm(solver, backward):
    normed = parametrizations.spectral_norm(nn.Linear(6, 6))
    cell = Cell(nn.BatchNorm1d(6), nn.Dropout(0.3), normed)
    compare(deq.DEQ(cell, solver, backward), whole, calls=2)


@pytest.mark.slow
def test_one_graph_by_the_default_backend():
    layer = deq.DEQ(Cell(), deq.Broyden(**SHORT), deq.SHINE(1.8))
    prepare = functools.partial(torch.compile, fullgraph=True)
    compare(layer, prepare, dtype=torch.float32, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_one_graph_of_a_closure_under_autocast_and_without_gradients():
    linear, x = nn.Linear(6, 6), torch.randn(4, 6)

    def f(x):
        def cell(z):
            return {"z": torch.tanh(linear(z["z"]) / 2 + x)}

        solution = deq.fixed_point(cell, {"z": 0 * x}, solver=deq.Broyden(**SHORT))
        return solution.value, solution.status, solution.trace

    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        assert_close(whole(f)(x), f(x), atol=2e-2, rtol=0)


@pytest.mark.slow
def test_one_graph_of_an_mdeq():
    models = pytest.importorskip("deq.models")
    config = models.MDEQConfig(channels=(4, 4), head_channels=(2, 2), groups=2, dropout=0.2)
    model = models.MDEQ(config, solver=deq.Broyden(max_steps=2, tol=0)).double()
    x, results = torch.randn(3, 3, 8, 8, dtype=torch.float64), []
    for call in (model, whole(model)):
        torch.manual_seed(0)
        results.append(torch.autograd.grad(call(x).square().sum(), list(model.parameters())))
    assert_close(*results)


class Attention(nn.Module):
    def __init__(self, dropout, batch_first=True):
        super().__init__()
        self.block = nn.TransformerEncoderLayer(6, 2, 8, dropout, batch_first=batch_first)

    def forward(self, z, x):
        place = torch.arange(5, dtype=x.dtype)
        return self.block(z + x, src_mask=-0.3 * (place[:, None] - place).abs())


@pytest.mark.slow
def test_one_graph_of_a_transformer_is_right_or_refused():
    def layer(cell):
        return deq.DEQ(cell, deq.Picard(max_steps=2, tol=0), deq.Implicit(max_order=1))

    compare(layer(Attention(0.1)).eval(), whole, shape=(5, 5, 6))
    with pytest.raises(Exception, match="random numbers inside"):
        compare(layer(Attention(0.1)), whole, shape=(5, 5, 6))
    with pytest.raises(RuntimeError, match="batched=False"):
        compare(layer(Attention(0.0, batch_first=False)), whole, shape=(5, 5, 6))


@pytest.mark.parametrize(
    "solver",
    [
        deq.Picard(),
        *slow(deq.Broyden(), deq.Broyden(memory=4, line_search=True), deq.Anderson()),
        *slow(deq.Broyden(max_steps=6, tol=0)),
    ],
    ids=repr,
)
def test_plain_compiling_takes_the_step_and_its_cell_once(solver):
    backend = counter()
    cell = Cell(nn.Dropout(0.2), parametrizations.weight_norm(nn.Linear(6, 6)))
    compare(deq.DEQ(cell, solver), functools.partial(torch.compile, backend=backend), calls=3)
    steps = [graph for graph in backend.graphs if "tanh" in graph.code]
    assert len(steps) == 1 and "norm" in steps[0].code and backend.frame_count <= 4


@pytest.mark.slow
@pytest.mark.parametrize(("fullgraph", "tol"), [(True, 0), (False, 1e-6)])
def test_the_projection_and_a_preconditioner(fullgraph, tol):
    solver, backend = deq.Broyden(max_steps=3 if fullgraph else 20, tol=tol), counter()
    options = {"backward": deq.SHINE(project=True), "preconditioner": deq.ChannelPreconditioner(6)}
    prepare = functools.partial(torch.compile, backend=backend, fullgraph=fullgraph)
    compare(deq.DEQ(Cell(), solver, **options), prepare, calls=3, atol=1e-5, rtol=1e-5)
    assert len([graph for graph in backend.graphs if "tanh" in graph.code]) == 1


@pytest.mark.slow
def test_plain_compiling_keeps_warnings_reports_and_other_solvers():
    x = torch.ones(2, 3, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="diverged"):
        torch.compile(deq.DEQ(lambda z, x: 2 * z + x, deq.Picard()), backend="eager")(x)
    layer = deq.DEQ(lambda z, x: z / 2 + x, deq.AdjointBroyden(), deq.SHINE())
    solution = torch.compile(layer.solve, backend="eager")(x)
    solution.value.sum().backward()
    assert_close(x.grad, 2 * x.detach())
    assert not solution.report.fell_back.any()
    assert_close(torch.compile(layer.unroll, backend="eager")(x, steps=2), 1.5 * x)


@pytest.mark.slow
@pytest.mark.parametrize("first", [deq.Implicit(), deq.Phantom(2)], ids=repr)
def test_a_compiled_cell_serves_every_method_and_is_not_compiled_again(first):
    backend = counter()
    cell = Cell(nn.ReLU(), parametrizations.weight_norm(nn.Linear(6, 6))).double()
    eager = copy.deepcopy(cell)
    cell.compile(backend=backend)
    x, counts = torch.randn(4, 6, dtype=torch.float64), []
    for method in (first, deq.Implicit(), deq.SHINE(refine=2)) * 2:
        losses = {c: deq.DEQ(c, backward=method)(x).square().sum() for c in (cell, eager)}
        assert_close(
            *(torch.autograd.grad(loss, list(c.parameters())) for c, loss in losses.items())
        )
        counts.append(backend.frame_count)
    assert 0 < counts[2] == counts[-1] <= 4


@pytest.mark.slow
def test_a_compiled_cell_keeps_its_dropout_mask_past_the_recompile_limit():
    cell = torch.compile(lambda z, x: 0 * z + nn.functional.dropout(x), dynamic=False)
    x = torch.ones(4, 256, requires_grad=True)
    with torch._dynamo.config.patch(recompile_limit=1):
        z = deq.DEQ(cell, deq.Picard(max_steps=2), deq.JacobianFree())(x)
    assert_close(torch.autograd.grad(z.sum(), x)[0], z)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "backward"), GRID, ids=repr)
def test_strict_export_for_any_batch(solver, backward):
    layer = deq.DEQ(Cell(), solver(**SHORT), backward).double()
    x, free = torch.randn(4, 6, dtype=torch.float64), ({0: torch.export.Dim.DYNAMIC},)
    program = torch.export.export(layer, (x,), dynamic_shapes=free, strict=True).module()
    for batch in (x, x[:3]):
        assert_close(program(batch), layer(batch))


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_onnx(solver):
    pytest.importorskip("onnxruntime")
    layer, x = deq.DEQ(Cell(), solver(max_steps=4, tol=0)).eval(), torch.randn(4, 6)
    with torch.no_grad():
        (found,) = torch.onnx.export(layer, (x,), dynamo=True, verbose=False)(-x)
        assert_close(found, layer(-x), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_mask_a_stopping_rule_and_a_state_in_parts(fullgraph):
    def cell(z, x, valid):
        return torch.tanh(z[1].mean(1, keepdim=True) / 2 + x), z[0] / 2

    rules = {"mask": lambda x, valid: valid, "halt": lambda z, step: z[0][:, 0] > 0.5}
    layer = deq.DEQ(cell, deq.Anderson(max_steps=3, tol=1e-3), deq.SHINE(), **rules)
    valid = torch.arange(4) < torch.tensor([[2], [4], [3]])
    x = torch.randn(3, 4).masked_fill(~valid, torch.nan).requires_grad_()
    results = []
    for model in (layer, torch.compile(layer, backend="aot_eager", fullgraph=fullgraph)):
        z = model(x, valid, z0=(torch.zeros(3, 4),) * 2)
        results.append((z, torch.autograd.grad(z[0].sum(), x)))
    assert_close(*results)


@pytest.mark.slow
def test_graphs_and_the_default_of_root_find_under_plain_compiling():
    index = torch.tensor([0, 1, 1])

    def solve(x):
        z = deq.fixed_point(lambda z: z / 2 + x, 0 * x, sample_index=index).value
        return deq.root_find(lambda w: w + w.sin() / 2 - z, 0 * x).value

    x = torch.randn(3, 2)
    assert_close(torch.compile(solve, backend="aot_eager")(x), solve(x), rtol=0, atol=1e-3)
