"""A solve finds the cell's modules, however they get there."""

import functools
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import deq
from tests.guarantees.test_modules import Cell, Doubled
from tests.problems import DOUBLE, inputs, iterated


class Calls(nn.Module):
    """Calls the module that `find` digs out of its further arguments, or out of itself."""

    def __init__(self, find, hidden=None):
        super().__init__()
        self.find, self.hidden = find, hidden

    def forward(self, z, x, *args, **keywords):
        return self.find(self, *args, **keywords)(z, x)


WAYS_IN = {
    "argument": lambda cell: (Calls(lambda _, a: a), (cell,), {}),
    "keyword": lambda cell: (Calls(lambda _, a: a), (), {"a": cell}),
    "nested argument": lambda cell: (Calls(lambda _, a: a["k"][0]), ({"k": [cell]},), {}),
    "plain list": lambda cell: (Calls(lambda self: self.hidden[0], [cell]), (), {}),
    "closure in a module": lambda cell: (Calls(lambda _: cell), (), {}),
    "plain object": lambda cell: (Calls(lambda s: s.hidden.a, SimpleNamespace(a=cell)), (), {}),
    "partial": lambda cell: (functools.partial(lambda c, z, x: c(z, x), cell), (), {}),
    "bound method": lambda cell: (cell.forward, (), {}),
    "inner solve": lambda cell: (
        lambda z, x: deq.fixed_point(cell, z, (x,), solver=deq.Picard()).value, (), {}
    ),
}  # fmt: skip


def held_once(way, prepare=lambda f: f):
    def make():
        torch.manual_seed(1)
        return Cell(parametrizations.spectral_norm(nn.Linear(6, 6)), nn.BatchNorm1d(6))

    ours, theirs, x, v = make(), make(), inputs(8), inputs(8)
    f, args, keywords = WAYS_IN[way](ours)
    z = deq.DEQ(prepare(f))(x, *args, **keywords)
    with parametrize.cached():
        exact = iterated(theirs, 0 * x, x, steps=30)
    assert_close(z, exact)
    pairs = (z, ours), (exact, theirs)
    assert_close(*(torch.autograd.grad(z, [x, *cell.parameters()], v) for z, cell in pairs))
    assert ours.layers[1].num_batches_tracked == 1
    assert_close(ours.layers[0].state_dict(), theirs.layers[0].state_dict())


@pytest.mark.parametrize("way", WAYS_IN)
def test_modules_are_held_however_they_get_there(way):
    held_once(way)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["argument", "keyword", "plain list", "partial", "bound method"])
def test_and_so_they_are_in_a_compiled_cell(way):
    torch.compiler.reset()
    held_once(way, functools.partial(torch.compile, backend="aot_eager"))


def test_a_weight_that_is_read_without_calling_its_module_is_computed_once():
    linear = nn.Linear(6, 6, dtype=DOUBLE)
    parametrize.register_parametrization(linear, "weight", counter := Doubled())
    counter.calls = 0
    deq.DEQ(lambda z, x: torch.tanh(z @ linear.weight / 8 + x))(inputs()).sum().backward()
    assert counter.calls == 1 and linear.parametrizations.weight.original.grad.any()


NORMALISED = {
    "weight norm": nn.utils.parametrizations.weight_norm,
    "spectral norm": nn.utils.parametrizations.spectral_norm,
    "the older spectral norm": nn.utils.spectral_norm,
}


@pytest.mark.parametrize("name", NORMALISED)
def test_a_normalised_module_that_is_first_met_inside_a_checkpoint(name):
    linear, x = NORMALISED[name](nn.Linear(5, 5)).eval(), torch.randn(3, 5)
    linear.train()(x), linear.eval()  # settles the older spectral norm's vectors

    def f(z, x):
        return torch.tanh(0.3 * linear(z) + x)

    layer = deq.DEQ(lambda z, x: checkpoint(f, z, x, use_reentrant=False))
    ours, exact = (
        torch.autograd.grad(z.square().sum(), list(linear.parameters()))
        for z in (layer(x), iterated(f, 0 * x, x, steps=40))
    )
    torch.testing.assert_close(ours, exact, atol=1e-4, rtol=1e-3)


def test_a_module_that_is_given_as_its_forward_method():
    norm = nn.BatchNorm1d(4)
    deq.DEQ(lambda z, x, call: call(z / 4 + x) / 4)(torch.randn(8, 4), norm.forward)
    assert norm.num_batches_tracked == 1
