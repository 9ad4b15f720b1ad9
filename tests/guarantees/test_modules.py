"""Ordinary modules inside a cell."""

import copy
import dataclasses
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import deq
from tests.problems import (
    DOUBLE,
    each_backward,
    inputs,
    iterated,
    pairings,
    relative_error,
    square_loss,
)


class Cell(nn.Module):
    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.Sequential(*layers).double()

    def forward(self, z, x):
        return torch.tanh(self.layers(z + x) / 8 + x)


def as_closure(cell):
    return lambda z, x: cell(z, x)


either_way = pytest.mark.parametrize(
    "wrap", [lambda cell: cell, as_closure], ids=["module", "closure"]
)


def random_state(like):
    return torch.cuda.get_rng_state() if like.is_cuda else torch.get_rng_state()


@pairings()
def test_dropout_draws_one_mask_for_each_solve(pairing):
    masks, x = [], inputs(8)

    def f(z, x):
        masks.append(nn.functional.dropout(torch.ones_like(z)))
        return torch.tanh(masks[-1] * z / 4 + x)

    torch.manual_seed(1)
    assert pairing.layer(f).solve(x).converged.all()
    assert all(mask.equal(masks[0]) for mask in masks)
    after = random_state(x)
    torch.manual_seed(1)
    f(x, x)
    assert random_state(x).equal(after)
    pairing.layer(f)(x)
    assert not masks[-1].equal(masks[0])


@pairings()
@either_way
@pytest.mark.parametrize("grad", [False, True])
def test_batchnorm_moves_once(pairing, wrap, grad):
    norm, x = nn.BatchNorm1d(6), inputs(8)
    with torch.set_grad_enabled(grad):
        solution = pairing.layer(wrap(Cell(norm))).solve(x, iterates=(2,))
    if grad:
        square_loss(solution.value).backward()
    assert solution.converged.shape == (8,) and solution.converged.all()
    assert norm.num_batches_tracked == 1 and norm.track_running_stats
    assert_close(norm.running_mean, 0.1 * (solution.value + x).mean(0))


@pairings(lambda pairing: pairing.exact)
@either_way
def test_the_gradient_through_batchnorm_is_exact(pairing, wrap):
    cell, x = Cell(nn.BatchNorm1d(6)), inputs(8)
    weights = torch.logspace(-3, 3, 8, dtype=DOUBLE)[:, None]
    ours = torch.autograd.grad((weights * pairing.layer(wrap(cell))(x)).sum(), x)[0]
    exact = torch.autograd.grad((weights * iterated(cell, 0 * x, x, steps=40)).sum(), x)[0]
    assert relative_error(ours, exact) < 1e-5


class Doubled(nn.Module):
    calls = 0

    def forward(self, weight):
        self.calls += 1
        return 2 * weight


@pairings()
@either_way
def test_a_parametrized_weight_is_computed_once_and_gets_its_gradient(pairing, wrap):
    linear, x = nn.Linear(6, 6), inputs()
    plain = copy.deepcopy(linear)
    plain.weight.data *= 2
    parametrize.register_parametrization(linear, "weight", counter := Doubled())
    counter.calls = 0
    for layer in (linear, plain):
        square_loss(pairing.layer(wrap(Cell(layer)))(x)).backward()
    assert counter.calls == 1
    assert_close(linear.parametrizations.weight.original.grad, 2 * plain.weight.grad)


@either_way
@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
@pytest.mark.parametrize(
    "normalise",
    [
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
    ],
)
def test_weight_and_spectral_norm(normalise, wrap):
    def make():
        torch.manual_seed(1)
        return Cell(normalise(nn.Linear(6, 6)))

    ours, theirs, x = make(), make(), inputs()
    square_loss(deq.DEQ(wrap(ours))(x)).backward()
    theirs(x, x)  # one step of spectral norm's power method
    square_loss(iterated(theirs.eval(), 0 * x, x, steps=30)).backward()
    assert_close(ours.state_dict(), theirs.state_dict())
    assert_close([p.grad for p in ours.parameters()], [p.grad for p in theirs.parameters()])


@either_way
@pytest.mark.parametrize("normalise", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_recomputing_gives_the_same_gradient_and_state(normalise, wrap):
    results = []
    for recompute in (False, True):
        torch.manual_seed(1)
        cell = Cell(normalise(nn.Linear(6, 6)), nn.BatchNorm1d(6), nn.Dropout(0.2))
        layer = deq.DEQ(wrap(cell), backward=deq.SHINE(recompute=recompute))
        square_loss(layer(inputs(8)) + layer(inputs(8))).backward()
        results.append(([p.grad for p in cell.parameters()], cell.state_dict(), torch.rand(1)))
    assert_close(*results)


def test_deep_copies_of_a_parametrized_layer_keep_their_own_weights():
    first = parametrizations.weight_norm(nn.Linear(6, 6))
    second = copy.deepcopy(first)
    second.parametrizations.weight.original1.data.normal_()
    cell, x = Cell(first, second), inputs()
    assert_close(deq.DEQ(cell)(x), iterated(cell, 0 * x, x, steps=30))


def test_modules_are_restored_after_an_error():
    cell = Cell(nn.BatchNorm1d(6), parametrizations.weight_norm(nn.Linear(6, 5)))
    with pytest.raises(RuntimeError):
        deq.DEQ(cell)(inputs())
    assert cell.layers[0].running_mean is not None
    cell.layers[1].parametrizations.weight.original0.data.zero_()
    assert not cell.layers[1].weight.any()


def test_outer_loss_leaves_no_trace():
    head = nn.Sequential(nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 1)).double()
    layer, x = deq.DEQ(Cell(), deq.AdjointBroyden(opa_every=1), deq.SHINE()), inputs()
    state, stream = copy.deepcopy(head.state_dict()), random_state(x)
    layer(x, outer_loss=lambda z: head(z).square().mean())
    assert_close(head.state_dict(), state)
    assert random_state(x).equal(stream)
    assert all(parameter.grad is None for parameter in head.parameters())


def test_unroll_is_a_weight_tied_network():
    norm, x = nn.BatchNorm1d(6), inputs(8)
    cell = Cell(norm, parametrizations.weight_norm(nn.Linear(6, 6)))
    ours = deq.DEQ(cell).unroll(x, steps=3)
    assert norm.num_batches_tracked == 1
    plain = iterated(cell, 0 * x, x, steps=3)
    assert_close(ours, plain)
    assert_close(*(torch.autograd.grad(square_loss(z), cell.parameters()) for z in (ours, plain)))


def test_a_lazy_batchnorm_is_named_and_left_whole():
    cell = Cell(nn.LazyBatchNorm1d(dtype=torch.float64))
    with pytest.raises(ValueError, match="LazyBatchNorm1d without a size"):
        deq.DEQ(cell)(inputs())
    cell(inputs(), inputs())
    assert deq.DEQ(cell)(inputs()).isfinite().all()


def test_a_solve_in_another_thread_does_not_borrow_held_weights():
    cell, x = Cell(parametrizations.weight_norm(nn.Linear(6, 6))), inputs()
    layer, parameters = deq.DEQ(cell), list(cell.parameters())
    expected = torch.autograd.grad(square_loss(layer(x)), parameters)
    with ThreadPoolExecutor(1) as pool:
        jobs = []

        def start_another(*_):
            hook.remove()
            jobs.append(pool.submit(lambda: torch.autograd.grad(square_loss(layer(x)), parameters)))
            wait(jobs, timeout=0.3)  # its chance to run in the middle of this solve

        hook = cell.register_forward_hook(start_another)
        with torch.no_grad():
            layer(x)
    assert_close(jobs[0].result(), expected)


@either_way
def test_what_a_module_memoises_gets_its_gradient(wrap):
    class Memo(Cell):
        kept = None

        def forward(self, z, x):
            self.kept = self.layers(x) if self.kept is None else self.kept
            return torch.tanh(z / 2 + self.kept)

    cell, x = Memo(nn.Linear(6, 6)), inputs()
    ours = torch.autograd.grad(deq.DEQ(wrap(cell))(x).sum(), cell.parameters())
    cell.kept = None
    assert_close(ours, torch.autograd.grad(iterated(cell, 0 * x, x).sum(), cell.parameters()))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_an_eval_transformer_reads_its_mask_the_same_in_every_mode(mode):
    block = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True, dtype=DOUBLE).eval()
    x, place = 2 * torch.randn(3, 5, 8, dtype=DOUBLE), torch.arange(5, dtype=DOUBLE)
    bias = -0.3 * (place[:, None] - place).abs()
    layer = deq.DEQ(lambda z, x: block(z + x, src_mask=bias), strict=True)
    exact = iterated(layer.cell, 0 * x, x, steps=60)
    with mode():
        assert_close(layer(x), exact)
    assert torch.backends.mha.get_fastpath_enabled()


@each_backward()
def test_a_gradient_hook_in_the_cell_receives_tensors(pairing):
    seen = []

    def cell(z, x):
        h = z / 2 + x
        if h.requires_grad:
            h.register_hook(seen.append)
        return h

    pairing.layer(cell)(inputs()).sum().backward()
    assert seen and all(isinstance(gradient, torch.Tensor) for gradient in seen)


@each_backward()
@either_way
@pytest.mark.parametrize("normalise", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_checkpointing_inside_the_cell_changes_nothing(pairing, wrap, normalise):
    class Checkpointed(Cell):
        def forward(self, z, x):
            return checkpoint(super().forward, z, x, use_reentrant=False)

    results = []
    for kind in (Cell, Checkpointed):
        torch.manual_seed(1)
        cell = kind(normalise(nn.Linear(6, 6)), nn.BatchNorm1d(6), nn.Dropout(0.2))
        square_loss(pairing.with_solvers(max_steps=5).layer(wrap(cell))(inputs(8))).backward()
        results.append(([p.grad for p in cell.parameters()], cell.state_dict(), torch.rand(1)))
    assert_close(*results)


def test_a_paused_sync_batchnorm_still_has_float32_statistics():
    """CUDA's kernel takes the type of its counts from them, and refuses half precision without."""
    norm, seen = nn.SyncBatchNorm(6), []
    norm.register_forward_hook(lambda norm, *_: seen.append(norm.running_mean))
    real = norm.running_mean
    deq.DEQ(lambda z, x: norm(z + x) / 4)(inputs(8, dtype=torch.float32))
    assert all(mean is not real and mean.dtype == torch.float32 for mean in seen)
    assert norm.running_mean is real and norm.num_batches_tracked == 1


def test_a_solver_of_ones_own_that_draws_gets_new_numbers_at_each_step():
    drawn = []

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Noisy(deq.Solver, abstract=True):
        def step(self, problem, point, state, active):
            drawn.append(torch.rand_like(point.z))
            return problem.evaluate(point.z + drawn[-1] * point.r), state

    deq.DEQ(Cell(nn.Linear(6, 6)), Noisy(max_steps=6, tol=0), deq.JacobianFree())(inputs())
    assert len({float(numbers[0, 0]) for numbers in drawn}) == 6


@each_backward()
def test_the_cell_of_a_cuda_graph_capture_is_as_steady(pairing, monkeypatch):
    """During a capture the generator can't be rewound, so draws are intercepted instead."""
    results = []
    for capturing in (False, True):
        monkeypatch.setattr("deq._core.execution.is_capturing", lambda _, answer=capturing: answer)
        torch.manual_seed(1)
        normed = parametrizations.spectral_norm(nn.Linear(6, 6))
        cell = Cell(normed, nn.BatchNorm1d(6), nn.Dropout(0.2))
        square_loss(pairing.with_solvers(max_steps=4, tol=0).layer(cell)(inputs(8))).backward()
        results.append(([p.grad for p in cell.parameters()], cell.state_dict(), torch.rand(1)))
    assert_close(*results)
