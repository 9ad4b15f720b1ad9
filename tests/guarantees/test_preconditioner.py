"""A preconditioner changes the way to the fixed point, and never where that leads."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import deq
from tests.problems import (
    DOUBLE,
    Contraction,
    autocast,
    dense_gradient,
    inputs,
    iterated,
    relative_error,
    value_and_gradient,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SOLVERS = [deq.Broyden, deq.Anderson, deq.Picard, deq.AdjointBroyden]


def taught(cell, solver=None, backward=None, batch=None, channels=6, axis=1, **options):
    """A layer in eval mode, whose preconditioner has seen some batches."""
    preconditioner = deq.ChannelPreconditioner(channels, axis).to(inputs().device)
    layer = deq.DEQ(cell, solver, backward, preconditioner=preconditioner, **options)
    with torch.no_grad():
        for _ in range(5):
            layer(*(batch() if batch else [inputs(32) / 4]))
    return layer.eval()


def without(layer):
    return deq.DEQ(layer.cell, layer.solver, layer.backward)


@pytest.mark.parametrize("solver", SOLVERS)
def test_fewer_steps_reach_the_same_point_with_the_exact_gradient(solver):
    layer = taught(cell := Contraction(rate=0.9), solver(max_steps=200, tol=1e-8))
    x, v = inputs(8) / 4, inputs(8).detach()
    solution, plain = layer.solve(x), without(layer).solve(x)
    assert solution.steps.sum() < 0.85 * plain.steps.sum()
    assert_close(solution.value, iterated(cell, 0 * x, x), atol=1e-6, rtol=0)
    exact = dense_gradient(cell, solution.value, x, v)
    assert relative_error(torch.autograd.grad(solution.value, x, v)[0], exact) < 1e-6


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson, deq.AdjointBroyden])
@pytest.mark.parametrize("backward", [deq.SHINE(), deq.SHINE(project=True)], ids=repr)
def test_shine_starts_from_what_was_learned(solver, backward):
    layer = taught(cell := Contraction(rate=0.9), solver(max_steps=3, tol=0), backward)
    x, v, errors = inputs(32) / 4, inputs(32).detach(), []
    for each in (layer, without(layer)):
        z = each(x)
        errors.append(
            relative_error(torch.autograd.grad(z, x, v)[0], dense_gradient(cell, z, x, v))
        )
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("bad", [-3.0, 0.0, 50.0, torch.nan])
def test_a_bad_estimate_fails_no_sample_that_would_have_converged(solver, bad):
    cell, x = Contraction(rate=0.9), inputs(8) / 4
    budget = int(deq.DEQ(cell, solver(max_steps=99, tol=1e-6)).solve(x).steps.max())
    layer = taught(cell, solver(max_steps=budget, tol=1e-6), strict=False)
    for buffer in layer.buffers():
        buffer.copy_(bad * torch.eye(*buffer.shape))
    assert_close(layer.solve(x, strict=True).value, iterated(cell, 0 * x, x), atol=1e-4, rtol=0)
    layer.train()(x)
    assert all(value.isfinite().all() for value in layer.state_dict().values())


def test_a_sample_is_solved_as_it_would_be_alone_though_another_misses_the_tolerance():
    layer = taught(Contraction(rate=0.9), deq.Broyden(max_steps=6, tol=1e-7), deq.SHINE())
    x = inputs(16) * torch.logspace(-1, 1, 16)[:, None]
    assert 0 < layer.solve(x).converged.sum() < 16
    alone = [value_and_gradient(layer, row[None]) for row in x]
    assert_close(value_and_gradient(layer, x), tuple(map(torch.cat, zip(*alone))))


def test_it_learns_in_training_mode_only_and_once_under_checkpointing():
    layer, x = taught(Contraction(), backward=deq.SHINE()), inputs(8)
    before = copy.deepcopy(layer.state_dict())
    layer(x).sum().backward()
    assert_close(layer.state_dict(), before, rtol=0, atol=0)
    twin = pickle.loads(pickle.dumps(layer.train()))
    layer(x)
    checkpoint(lambda x: twin(x).square(), x, use_reentrant=False).sum().backward()
    assert_close(twin.state_dict(), layer.state_dict(), rtol=0, atol=0)
    assert not torch.equal(layer.preconditioner.inverse0, before["preconditioner.inverse0"])


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_repeats_the_same_solve(reentrant):
    layer, x = (
        taught(Contraction(), deq.Broyden(max_steps=2, tol=0), deq.SHINE()).train(),
        inputs(8),
    )
    twin = copy.deepcopy(layer)
    layer(x).square().sum().backward()
    checkpoint(lambda x: twin(x).square(), x, use_reentrant=reentrant).sum().backward()
    assert_close(twin.cell.weight.grad, layer.cell.weight.grad)


def test_the_backward_pass_has_the_estimate_of_its_own_solve():
    layer, x = taught(Contraction(), deq.Broyden(max_steps=2, tol=0), deq.SHINE()), inputs(8)
    expected = torch.autograd.grad(layer(x).sum(), x)
    z = layer.train()(x)
    layer(3 * x)
    assert_close(torch.autograd.grad(z.sum(), x), expected)


def test_a_nan_sample_and_an_empty_batch_teach_nothing():
    first, x = taught(Contraction()).train(), inputs(8).detach()
    second = copy.deepcopy(first)
    first(x)
    second(torch.cat([x, x[:1] * torch.nan]))
    assert_close(second.state_dict(), first.state_dict())
    second(x[:0])
    assert_close(second.preconditioner.inverse0, first.preconditioner.inverse0)


@pytest.mark.parametrize("half", [False, True])
def test_a_state_of_several_maps(half):
    convolutions = nn.ModuleList([nn.Conv2d(c, c, 1) for c in (3, 5)])

    def cell(z, x):
        return {k: torch.tanh(f(z[k]) / 2 + z[k] / 3 + x[k]) for k, f in zip("ab", convolutions)}

    def batch():
        last = torch.randn(4, 5, 2, 2).contiguous(memory_format=torch.channels_last)
        return [{"a": torch.randn(4, 3, 4, 4) / 8, "b": last / 8}]

    (x,), solver = batch(), deq.Picard(tol=1e-2)
    with autocast(x["a"], half):
        layer = taught(cell, solver, batch=batch, channels=(3, 5))
        solution, plain = layer.solve(x), without(layer).solve(x)
    assert solution.steps.sum() < 0.8 * plain.steps.sum() and solution.converged.all()
    assert_close(solution.value, plain.value, atol=0.05, rtol=0)


def test_padding_teaches_nothing():
    cell, x = Contraction(), torch.randn(4, 3, 6, dtype=DOUBLE)
    padded, valid = torch.cat([x, 9 + x], 1), (torch.arange(6) < 3).expand(4, 6)
    short = taught(cell, batch=lambda: [x], axis=-1)
    options = {"batch": lambda: [padded, valid], "axis": -1, "mask": lambda x, valid: valid}
    long = taught(lambda z, x, valid: cell(z, x), **options)
    assert_close(long.preconditioner.state_dict(), short.preconditioner.state_dict())


def test_halting_unrolling_and_transforms_go_without_it():
    halted = taught(Contraction(), deq.Picard(), halt=lambda z, step: step == 3)
    assert not halted.preconditioner.moments0.any()
    layer, x = taught(Contraction(), deq.Picard(max_steps=3, tol=0)), inputs(4)
    assert_close(torch.vmap(layer)(x[None])[0], without(layer)(x))
    layer.backward = deq.Unrolled()
    assert_close(value_and_gradient(layer, x), value_and_gradient(without(layer), x))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: deq.ChannelPreconditioner(5), r"\(5,\) channels on axis 1.*\(3, 6\)"),
        (lambda: deq.ChannelPreconditioner((6, 6)), r"\(6, 6\) channels"),
        (lambda: deq.ChannelPreconditioner(6, axis=2), "on axis 2"),
        (lambda: deq.ChannelPreconditioner(3, axis=0), "mix the samples"),
        (lambda: deq.ChannelPreconditioner(0), "channels must be at least 1"),
        (lambda: deq.ChannelPreconditioner(6, momentum=2), "at most 1"),
        (lambda: nn.Identity(), "must be a deq.ChannelPreconditioner"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        deq.DEQ(Contraction(), preconditioner=make())(inputs())
