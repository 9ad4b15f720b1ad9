"""Graphs in one batch and padded sequences are each solved as they would be alone."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, Contraction, each_solver, inputs, pairings, square_loss

SIZES = (1, 9, 3, 14)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def close(found, expected):
    assert_close(found, expected, rtol=1e-6, atol=1e-8)


class Messages(Contraction):
    def forward(self, z, x, adjacency, *_):
        return super().forward(adjacency @ z, x)


def graphs(sizes=SIZES):
    """Features of very different scales, the adjacency of the batch, and its sample index."""
    features = [torch.randn(n, 6, dtype=DOUBLE) * 4.0 ** (1 - k) for k, n in enumerate(sizes)]
    blocks = [torch.rand(n, n, dtype=DOUBLE).softmax(1) for n in sizes]
    index = torch.cat([torch.full((n,), k) for k, n in enumerate(sizes)])
    return torch.cat(features), torch.block_diag(*blocks), index


def by_graph(x, adjacency, index):
    return index


def run(layer, x, *args):
    x = x.detach().requires_grad_()
    solution = layer.solve(x, *args)
    return solution, *torch.autograd.grad(square_loss(solution.value), (x, *layer.parameters()))


@pairings()
def test_a_graph_gets_what_it_gets_alone(pairing):
    cell, (x, adjacency, index) = Messages(), graphs()
    order = torch.randperm(len(x))  # The nodes of a graph needn't be neighbours.
    x, adjacency, index = x[order], adjacency[order][:, order], index[order]
    pairing = pairing.with_solvers(tol=1e-4)
    together, by_x, by_weight = run(pairing.layer(cell, sample_index=by_graph), x, adjacency, index)
    assert together.trace.shape[1:] == together.status.shape == (len(SIZES),)
    for k in range(len(SIZES)):
        own = index == k
        alone, gradient, share = run(
            pairing.layer(cell, batched=False), x[own], adjacency[own][:, own]
        )
        assert together.steps[k] == alone.steps and together.status[k] == alone.status
        close(together.value[own], alone.value)
        close(by_x[own], gradient)
        by_weight = by_weight - share
    assert by_weight.abs().max() < 1e-6


def pooled(z, x, index):
    """Each node hears the mean of its graph, and no NaN crosses between graphs."""
    mean = torch.zeros_like(z).index_add(0, index, z)[index] / index.bincount()[index, None]
    return torch.tanh(mean.roll(1, 1) / 2 + x)


@each_solver()
def test_a_nan_spoils_its_own_graph_only(pairing):
    x, _, index = graphs()
    layer = deq.DEQ(pooled, pairing.solver, outer_loss=square_loss, sample_index=lambda x, i: i)
    clean, gradient = run(layer, x, index)
    x[3, 0] = torch.nan
    spoiled, found = run(layer, x, index)
    assert spoiled.status.tolist() == [0, deq.Status.NONFINITE, 0, 0]
    close(spoiled.value[index != 1], clean.value[index != 1])
    close(found[index != 1], gradient[index != 1])


def test_one_large_graph_does_not_pad_the_small_ones():
    index = torch.cat([torch.zeros(5000, dtype=torch.long), torch.arange(1, 1001)])
    sizes = []

    class Watching(deq.Picard):
        def step(self, problem, point, state, active):
            sizes.append(point.z.numel())
            return super().step(problem, point, state, active)

    x = torch.randn(len(index), 2)
    solution = deq.fixed_point(pooled, 0 * x, (x, index), solver=Watching(), sample_index=index)
    assert solution.converged.all() and max(sizes) <= 2 * x.numel()


def test_roots_minima_and_transforms_on_graphs():
    x, _, index = graphs()
    x.requires_grad_()
    alone = torch.cat(
        [deq.DEQ(pooled, batched=False)(x[index == k], 0 * index[index == k]) for k in range(4)]
    )
    root = deq.root_find(lambda z: 50 * (pooled(z, x, index) - z), 0 * x, sample_index=index)
    close(root.value, alone)
    close(*(torch.autograd.grad(square_loss(z), x) for z in (root.value, alone)))

    def energy(z):
        return z.new_zeros(4).index_add(0, index, (z.cosh() - x * z).sum(1))

    for options in ({}, {"solver": deq.SR1()}, {"backward": deq.QNBO(steps=40)}):
        minimum = deq.minimize(energy, 0 * x.detach(), sample_index=index, **options)
        assert minimum.converged.tolist() == [True] * 4
        close(minimum.value, x.asinh())
        assert_close(
            torch.autograd.grad(minimum.value.sum(), x)[0], (1 + x * x).rsqrt(), atol=1e-2, rtol=0
        )

    def solve(x, **options):
        return deq.fixed_point(pooled, 0 * x, (x, index), **options).value.square().sum()

    stack = torch.stack([x, -x / 2]).detach()
    found = torch.vmap(torch.func.grad(lambda x: solve(x, sample_index=index)))(stack)
    close(found, torch.stack([torch.func.grad(solve)(each, batched=False) for each in stack]))


def test_nodes_and_edges_in_one_state_with_an_empty_graph():
    index = {"nodes": torch.tensor([0, 0, 2]), "edges": torch.tensor([2, 0, 2, 2])}
    x = {"nodes": torch.randn(3, 5), "edges": torch.randn(4, 2)}
    solution = deq.fixed_point(
        lambda z: {k: z[k] / 2 + x[k] for k in z},
        {k: 0 * v for k, v in x.items()},
        sample_index=index,
    )
    assert solution.converged.tolist() == [True] * 3 and solution.steps[1] == 0
    assert_close(solution.value, {k: 2 * v for k, v in x.items()})


def test_edges_between_samples_are_noticed():
    cell, (x, adjacency, index) = Messages(rate=0.9), graphs()
    adjacency = (adjacency + torch.rand_like(adjacency).softmax(1)) / 2
    found = run(deq.DEQ(cell, sample_index=by_graph), x, adjacency, index)
    expected = run(deq.DEQ(cell, batched=False), x, adjacency)
    assert found[0].converged.tolist() == found[0].report.converged.tolist() == [True] * 4
    close((found[0].value, *found[1:]), (expected[0].value, *expected[1:]))


def test_the_spectral_radius_of_a_graph_cell():
    cell, (x, adjacency, index) = Messages(), graphs((2, 4, 3))
    jacobian = torch.func.jacrev(cell)(x, x, adjacency)
    blocks = [jacobian[index == k][:, :, index == k].flatten(2).flatten(0, 1) for k in range(3)]
    radii = torch.stack([torch.linalg.eigvals(block.cpu()).abs().max() for block in blocks]).to(x)
    close(deq.spectral_radius(cell, x, (x, adjacency), sample_index=index), radii)
    close(deq.spectral_radius(cell, x, (x, adjacency), steps=54), radii.max().expand(len(x)))


class Attention(Contraction):
    def forward(self, z, x, valid):
        scores = (z @ z.mT / 6).masked_fill(~valid[:, None], -torch.inf)
        return super().forward(scores.softmax(-1) @ z, x)


def by_validity(x, valid):
    return valid


def padded(lengths=(2, 5, 3)):
    valid = torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]
    x = torch.randn(*valid.shape, 6, dtype=DOUBLE)
    return x.masked_fill(~valid[..., None], torch.nan), valid


@pairings()
def test_a_padded_sequence_gets_what_it_gets_alone(pairing):
    cell, (x, valid), pairing = Attention(), padded(), pairing.with_solvers(tol=1e-4)
    together, by_x, by_weight = run(pairing.layer(cell, mask=by_validity), x, valid)
    assert not together.value[~valid].any() and not by_x[~valid].any()
    for k, length in enumerate(valid.sum(1).tolist()):
        own = slice(k, k + 1), slice(length)
        alone, gradient, share = run(pairing.layer(cell), x[own], valid[own])
        assert together.steps[k] == alone.steps
        close((together.value[own], by_x[own]), (alone.value, gradient))
        by_weight = by_weight - share
    assert by_weight.abs().max() < 1e-6


def test_padding_narrower_than_andersons_memory():
    x, valid = torch.randn(2, 9, dtype=DOUBLE), torch.arange(9) < torch.tensor([[2], [9]])
    options = {"solver": deq.Anderson(tol=1e-8)}

    def f(z, x):
        return torch.tanh(x - z.sum(1, keepdim=True) / 3 + z / 2)

    together = deq.fixed_point(f, 0 * x, (x,), mask=valid, **options)
    alone = deq.fixed_point(f, 0 * x[:1, :2], (x[:1, :2],), **options)
    close(together.trace[: len(alone.trace), 0], alone.trace[:, 0])


def test_a_mask_with_dropping_a_learned_start_and_the_losses():
    (x, valid), start = padded((2, 5, 3) * 6), nn.Linear(6, 6).double()
    options = {"mask": by_validity, "start": lambda x, valid: start(x)}
    layer = deq.DEQ(Attention(), deq.Picard(tol=1e-6), **options)
    solution = layer.solve(x, valid)
    with torch.no_grad():
        dropping = deq.DEQ(layer.cell, layer.solver, drop_converged=True, **options).solve(x, valid)
    close((dropping.value, dropping.steps), (solution.value, solution.steps))
    real = valid[..., None]
    error, size = (
        (each * real).square().sum((1, 2))
        for each in (start(x.nan_to_num()) - solution.value, solution.value)
    )
    close(deq.start_loss(solution), (error / size).mean())
    assert torch.autograd.grad(deq.start_loss(solution), start.weight)[0].isfinite().all()


def test_the_default_finds_the_root_that_a_sample_has_alone():
    def g(z):
        return z**3 - 2 * z + 0.5

    z0, index = torch.full((21,), 2.0), (torch.arange(21) > 0).long()
    alone = torch.cat([deq.root_find(g, part, batched=False).value for part in z0.split([1, 20])])
    assert_close(deq.root_find(g, z0, sample_index=index).value, alone)


def test_padded_images_when_unrolled_and_penalised():
    conv, valid = nn.Conv2d(2, 4, 3, padding=1).double(), torch.ones(2, 1, 5, 5, dtype=torch.bool)
    mix, valid[1, :, 3:] = nn.Conv2d(4, 4, 3, padding=1).double(), False
    x = torch.randn(2, 2, 5, 5, dtype=DOUBLE).masked_fill(~valid, torch.nan)

    def cell(z, x, valid):
        return torch.tanh(mix(z) / 2 + conv(x))

    layer, z0 = deq.DEQ(cell, mask=by_validity), x.new_zeros(2, 4, 5, 5)
    alone = deq.DEQ(cell)(x[1:, :, :3], None, z0=z0[1:, :, :3])
    close(layer(x, valid, z0=z0)[1:, :, :3], alone)
    close(layer.unroll(x, valid, z0=z0, steps=40)[1:, :, :3], alone)
    gain = torch.where(valid, 0.5, 9)
    assert deq.jacobian_penalty(lambda z: gain * z, z0, mask=valid).item() == 0.25


def test_several_masks_complex_inputs_and_minus_infinity():
    masks = torch.tensor([[True, False]]), torch.tensor([[False, True]])
    weight = torch.tensor(0.5, requires_grad=True)
    x = [torch.ones(1, 2, 3).masked_fill(~mask[..., None], -torch.inf) for mask in masks]
    x = x[0], x[1].to(torch.complex64)

    def f(z, x):
        return tuple(a / 2 + weight * b for a, b in zip(z, x))

    z = deq.fixed_point(f, tuple(map(torch.zeros_like, x)), (x,), mask=masks).value
    assert torch.autograd.grad(z[0].sum() + z[1].sum().real, weight)[0].item() == pytest.approx(12)


def test_an_empty_batch_of_graphs_and_vmap_over_images():
    x, index = torch.zeros(0, 3, requires_grad=True), torch.zeros(0, dtype=torch.long)
    solution = deq.fixed_point(lambda z: z / 2 + x, x.detach(), sample_index=index)
    assert solution.status.shape == (0,) and torch.autograd.grad(solution.value.sum(), x)[
        0
    ].shape == (0, 3)
    images = torch.randn(2, 3, 4, 5, 5)
    assert_close(torch.vmap(deq.DEQ(lambda z, x: z / 2 + x))(images), 2 * images)


def test_an_additive_attention_mask_is_left_alone_and_integers_are_a_mask():
    x, valid = padded()
    seen, additive = [], torch.zeros(valid.shape).masked_fill(~valid, -torch.inf)
    z0 = torch.ones_like(x)
    solution = deq.fixed_point(
        lambda z, x, bias: seen.append(bias.isinf().sum().item()) or z / 2 + x,
        z0,
        (x, additive),
        mask=valid.long(),
    )
    assert set(seen) == {(~valid).sum().item()}
    close(solution.value, torch.where(valid[..., None], 2 * x, z0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"mask": torch.ones(3, 6)}, "mask must hold booleans"),
        (
            lambda: {"mask": torch.ones(3, 5, dtype=torch.bool)},
            r"leading axes of z0, which is \(3, 6\)",
        ),
        (lambda: {"mask": torch.tensor([3, 1, 2]).cpu()}, "only zeros and ones"),
        (lambda: {"mask": by_validity}, "only DEQ takes a function"),
        (lambda: {"sample_index": torch.zeros(3)}, "must hold integers"),
        (lambda: {"sample_index": torch.zeros(2, dtype=torch.long)}, "one number for each entry"),
        (lambda: {"sample_index": torch.tensor([0, -1, 1])}, "number the samples from 0"),
        (lambda: {"sample_index": torch.tensor([0, 1, 10**12])}, "number the samples from 0"),
    ],
)
def test_a_bad_mask_or_index_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        deq.fixed_point(torch.cos, inputs(), **options())


def test_a_layer_keeps_its_rules_and_leaves_their_names_free():
    with pytest.raises(TypeError, match="mask must be a function"):
        deq.DEQ(Attention(), mask=padded()[1])
    layer = deq.DEQ(lambda z, x, mask: z / 2 + x * mask)
    layer.register_buffer("mask", torch.tensor([0.0, 1.0]))
    assert layer(torch.ones(2), mask=layer.mask).tolist() == [0, 2]
    layer, (x, valid) = deq.DEQ(Attention(), mask=by_validity), padded()
    for other in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(other(x, valid), layer(x, valid))
