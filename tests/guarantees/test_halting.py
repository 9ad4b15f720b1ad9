"""The user's own stopping rule."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from deq import Status
from tests.problems import DOUBLE, Contraction, each_solver, inputs, iterated, pairings, square_loss

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pairings()
@pytest.mark.parametrize("tol", [1e-14, 0])
def test_a_halted_sample_is_the_one_of_that_many_steps(pairing, tol):
    cell, x, when = Contraction(rate=0.9), inputs(), torch.tensor([1, 3, 2])
    solver = pairing.with_solvers(tol=tol).solver
    options = {"backward": pairing.backward, "outer_loss": square_loss}
    halted = deq.DEQ(cell, solver, halt=lambda z, step: when <= step, **options).solve(x)
    assert (halted.status == Status.HALTED).all() and not halted.converged.any()
    assert halted.steps.equal(when) and len(halted.trace) == 4
    (gradient,) = torch.autograd.grad(square_loss(halted.value), x)
    for k, steps in enumerate(when.tolist()):
        short = pairing.with_solvers(max_steps=steps, tol=tol, keep_best=False).solver
        if short.uses_opa or getattr(short, "memory", 9) == 3:
            continue  # These also depend on their budget.
        expected = deq.DEQ(cell, short, **options)(x)
        assert_close(halted.value[k], expected[k])
        if tol:
            assert_close(gradient[k], torch.autograd.grad(square_loss(expected), x)[0][k])


def test_the_iterate_is_returned_although_an_earlier_one_was_better_and_strict_allows_it():
    options = {"solver": deq.Picard(), "strict": True, "halt": lambda z, step: z.abs() > 100}
    solution = deq.fixed_point(lambda z: 1 - 3 * z, torch.zeros(1), **options)
    assert solution.value == -182 and solution.status == Status.HALTED


@each_solver()
def test_the_tolerance_still_stops_the_others(pairing):
    cell, x = Contraction(), inputs()
    solution = pairing.layer(cell, halt=lambda z, step: torch.tensor([True, False, False])).solve(x)
    assert solution.status.tolist() == [Status.HALTED, 0, 0]
    assert_close(solution.value[1:], iterated(cell, 0 * x, x)[1:])


@pytest.mark.parametrize("tol", [None, 0])
def test_halted_samples_are_dropped(tol):
    cell, x, sizes = Contraction(), inputs(32), []
    when = torch.arange(32) // 4 + 1
    cell.register_forward_hook(lambda _, args, __: sizes.append(len(args[0])))
    options = {"solver": deq.Picard(tol=tol), "halt": lambda z, step: when <= step}
    with torch.no_grad():
        dropping = deq.DEQ(cell, drop_converged=True, **options).solve(x)
        assert sizes[0] == 32 and sizes[-1] <= 8
        assert_close(dropping.value, deq.DEQ(cell, **options)(x))
    assert dropping.steps.equal(when)


def test_a_halting_head_is_part_of_the_layer():
    class Head(nn.Linear):
        def forward(self, z, step):
            return super().forward(z) + step > 3  # of shape (batch, 1)

    layer = deq.DEQ(Contraction(), deq.Picard(), halt=Head(6, 1)).to(DOUBLE)
    assert "halt.weight" in layer.state_dict()
    assert (layer.solve(inputs()).status == Status.HALTED).all()


def test_graphs_tied_samples_and_vmap_halt_too():
    index, options = torch.tensor([0, 1, 1, 1, 1]), {"solver": deq.Picard(tol=0)}
    options["halt"] = lambda z, step: torch.tensor([1, 2]) <= step
    z = deq.fixed_point(lambda z: z + 1, torch.zeros(5), sample_index=index, **options).value
    assert z.tolist() == [1, 2, 2, 2, 2]
    norm = nn.BatchNorm1d(1)
    assert deq.fixed_point(lambda z: norm(z) + 1, torch.zeros(2, 1), **options).steps.tolist() == [
        2,
        2,
    ]
    layer = deq.DEQ(lambda z, x: z + x, deq.Picard(tol=0), halt=lambda z, step: z > 5)
    assert torch.vmap(layer)(torch.tensor([[2.0], [4.0]])).tolist() == [[6], [8]]


@pytest.mark.parametrize("halt", [lambda z, _: z.sum(1), lambda z, _: z > 0, lambda *_: None, 3])
def test_a_bad_rule_is_named(halt):
    with pytest.raises((TypeError, ValueError), match="halt must"):
        deq.fixed_point(torch.cos, inputs(), halt=halt)
