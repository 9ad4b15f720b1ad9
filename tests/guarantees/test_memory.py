"""What a solve allocates, counted in states as a GPU's allocator would count it."""

import gc

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, pairings

pytestmark = pytest.mark.cpu  # The profiler counts the CPU's memory.


def allocated(function, state):
    """The peak and the final memory of a call, in units of `state`, with no garbage collection."""
    gc.collect()
    gc.disable()
    try:
        with torch.profiler.profile(activities=[CPU], profile_memory=True) as profile:
            kept = function()
    finally:
        gc.enable()
    del kept
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [size for _, size in sorted((event.start_ns(), event.nbytes()) for event in events)]
    total = torch.tensor(sizes).cumsum(0) / state.nbytes
    return float(total.max()), float(total[-1])


CPU = torch.profiler.ProfilerActivity.CPU


def easy_cell():
    """It converges in about nine calls. Its weights are small beside its state."""
    linear = nn.Linear(128, 128)
    return lambda z, x: torch.tanh(0.5 * linear(z) + x), torch.randn(1024, 128)


def test_the_default_layer_takes_less_than_thirty_states():
    cell, x = easy_cell()
    assert allocated(lambda: deq.DEQ(cell)(x).square().mean().backward(), x)[0] < 30


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson, deq.AdjointBroyden])
def test_memory_follows_the_steps_and_not_the_budget(solver):
    cell, x = easy_cell()

    def peak(budget):
        backward = deq.Implicit(deq.GMRES(max_steps=budget, memory=budget, tol=1e-4))
        layer = deq.DEQ(cell, solver(max_steps=budget, memory=budget, tol=1e-3), backward)
        return allocated(lambda: layer(x).square().mean().backward(), x)[0]

    assert peak(100) < peak(20) + 1


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson, deq.AdjointBroyden])
def test_a_history_that_has_to_grow_loses_nothing(solver):
    """With all its pairs, each of these solves a linear problem of size n in about 2n steps."""
    weight = 0.99 * torch.linalg.qr(torch.randn(20, 20, dtype=DOUBLE))[0]
    x = torch.randn(2, 20, dtype=DOUBLE, requires_grad=True)
    solution = deq.DEQ(lambda z, x: z @ weight + x, solver(memory=60, max_steps=60)).solve(x)
    exact = x @ torch.linalg.inv(torch.eye(20) - weight)
    assert solution.converged.all() and solution.steps.min() > 12
    assert_close(*((z, torch.autograd.grad(z.sum(), x)) for z in (solution.value, exact)))


def test_many_scalar_problems():
    x = torch.randn(50_000)

    def solve():
        return deq.fixed_point(lambda z: torch.tanh(0.3 * z + x), torch.zeros_like(x), strict=True)

    assert allocated(solve, x)[0] < 80


@pairings()
@pytest.mark.parametrize("ending", ["keeps its loss", "drops its loss unused"])
def test_nothing_is_left_even_without_the_garbage_collector(pairing, ending):
    cell, x = easy_cell()
    layer = pairing.with_solvers(max_steps=4).layer(cell)

    def step():
        loss = layer(x).square().mean()
        if ending == "keeps its loss":
            loss.backward()
            return loss
        return None

    step()
    assert allocated(step, x)[1] < 0.5


def test_broydens_history_meets_the_activations_only_if_the_gradient_uses_it():
    deep, x = (
        nn.Sequential(*(nn.Tanh() for _ in range(30))),
        torch.randn(512, 64, requires_grad=True),
    )

    def peak(backward):
        layer = deq.DEQ(lambda z, x: deep(z + x) / 2, deq.Broyden(max_steps=10, tol=0), backward)
        return allocated(lambda: layer(x), x)[0]

    assert peak(deq.JacobianFree()) < peak(deq.SHINE()) - 8


def test_until_its_backward_pass_shine_keeps_its_steps_and_the_solution_alone():
    x = torch.randn(512, 64, requires_grad=True)
    layer = deq.DEQ(lambda z, x: z / 2 + x, deq.Broyden(max_steps=4, tol=0), deq.SHINE())
    directions, solution, value = 5, 1, 1
    assert allocated(lambda: layer(x), x)[1] < directions + solution + value + 0.9
