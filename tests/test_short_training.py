"""Random budgets, the residual loss, learned and carried starts."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import (
    DOUBLE,
    Contraction,
    each_backward,
    inputs,
    iterated,
    square_loss,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LAST_TWO = deq.Phantom(steps=2, damping=1.0)


def relative_square(a, b):
    return ((a - b).square().sum(1) / b.square().sum(1)).mean()


@pytest.mark.parametrize("steps", [0, 1, 3])
@pytest.mark.parametrize("first", [None, {"shortcut": True}])
def test_a_short_step_is_truncated_backpropagation_with_no_call_wasted(steps, first):
    cell, x, calls = Contraction(), inputs(), []

    def f(z, x, shortcut=False):
        calls.append(z)
        return cell(z, x)

    solution = deq.DEQ(f, deq.Picard(), LAST_TWO, train_steps=steps).solve(x, first=first)
    ours = square_loss(solution.value) + deq.residual_loss(solution)
    assert len(calls) == solution.evaluations == steps + 2
    before = cell(iterated(cell, 0 * x, x, steps=steps).detach(), x)
    after = cell(before, x)
    exact = square_loss(after) + relative_square(before, after)
    assert_close(ours, exact)
    assert_close(*(torch.autograd.grad(loss, (x, cell.weight)) for loss in (ours, exact)))


@pytest.mark.parametrize("solver", [deq.Broyden(), deq.Anderson(), deq.Picard()], ids=repr)
def test_the_budget_covers_its_range_in_training_only(solver):
    def wild(z, x):  # its last iterate is often not its best
        return torch.sin(5 * z.roll(1, 1)) + x

    layer, x = deq.DEQ(wild, solver, LAST_TWO, train_steps=(1, 3)), inputs()
    assert {layer.solve(x).evaluations for _ in range(30)} == {3, 4, 5}
    layer.cell = Contraction()
    assert layer.eval().solve(x).converged.all()


@each_backward(lambda pairing: not isinstance(pairing.backward, deq.Phantom))
def test_the_residual_loss_comes_from_the_evaluation_at_the_solution(pairing):
    cell, x = Contraction(rate=0.9), inputs()
    solution = pairing.with_solvers(max_steps=3).layer(cell).solve(x)
    z = solution.value if pairing.backward.unrolls else solution.value.detach()
    exact = relative_square(z, cell(z, x))
    ours = deq.residual_loss(solution)
    assert_close(ours, exact)
    wanted = x, cell.weight
    task = square_loss(solution.value)
    assert_close(*(torch.autograd.grad(task + y, wanted, retain_graph=True) for y in (exact, ours)))


def test_the_residual_loss_without_gradients_and_at_the_edges():
    layer, x = deq.DEQ(Contraction(), deq.Picard(max_steps=2), deq.JacobianFree()), inputs()
    with torch.no_grad():
        quiet = layer.solve(x)
    assert_close(deq.residual_loss(quiet), deq.residual_loss(layer.solve(x)))
    assert pickle.loads(pickle.dumps(copy.deepcopy(quiet))).evaluations == 3
    assert deq.residual_loss(layer.solve(x[:0])) == 0
    (gradient,) = torch.autograd.grad(deq.residual_loss(layer.solve(0 * x)), x)
    assert not gradient.any()
    with pytest.raises(TypeError, match=r"layer\.solve"):
        deq.residual_loss(layer(x))
    with pytest.raises(ValueError, match="fixed points"):
        deq.residual_loss(deq.root_find(lambda z: z - 1, torch.zeros(1)))


def test_the_residual_loss_is_a_mean_over_samples_that_batchnorm_ties():
    norm, x = nn.BatchNorm1d(6, dtype=DOUBLE), inputs(5)
    layer = deq.DEQ(lambda z, x: norm(z.sin() + x), deq.Picard(), LAST_TWO, train_steps=0)
    z = norm(x)
    assert_close(deq.residual_loss(layer.solve(x)), relative_square(z, norm(z.sin() + x)))


def test_the_residual_loss_under_a_transform():
    layer, x = deq.DEQ(Contraction(), deq.Picard(), LAST_TWO, train_steps=1), inputs()
    loss = lambda x: deq.residual_loss(layer.solve(x))  # noqa: E731
    assert_close(torch.func.grad(loss)(x), torch.autograd.grad(loss(x), x)[0])


def test_a_learned_start_saves_steps_and_its_loss_trains_nothing_else():
    cell, start = Contraction(rate=0.9), nn.Linear(6, 6, dtype=DOUBLE)
    layer = deq.DEQ(cell, deq.Picard(tol=1e-2), start=start)
    x = (0.1 * inputs(64)).detach().requires_grad_()
    optimizer = torch.optim.LBFGS(start.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := deq.start_loss(layer.solve(x))).backward()
        return loss

    layer.solver = deq.Broyden()
    assert_close(closure(), relative_square(start(x), iterated(cell, 0 * x, x)))
    optimizer.step(closure)
    assert x.grad is None and cell.weight.grad is None
    layer.solver = deq.Picard(tol=1e-2)
    assert layer.solve(x).steps.sum() < layer.solve(x, z0=0 * x).steps.sum() / 2
    assert "start.weight" in pickle.loads(pickle.dumps(layer)).state_dict()
    assert pickle.loads(pickle.dumps(layer)).start.weight.shape == (6, 6)
    with pytest.raises(ValueError, match="pass no z0"):
        deq.start_loss(layer.solve(x, z0=x))


def test_a_start_may_give_the_state_another_shape_than_the_input():
    tokens, table = torch.tensor([[0, 2], [1, 1]]), nn.Embedding(3, 4)
    layer = deq.DEQ(lambda z, t, gain: z / 2 + gain * table(t), start=lambda t, gain: table(t))
    assert_close(layer(tokens, gain=3.0), 6 * table(tokens))


@pytest.mark.parametrize("start", [None, lambda x: {"a": x["a"] + 1}])
def test_a_solve_goes_on_from_the_last_except_where_it_is_reset(start):
    layer, x = deq.DEQ(lambda z, x: {"a": z["a"].cos() / 2 + x["a"]}, start=start), {"a": inputs()}
    previous, fresh = layer(x), layer.solve(x)
    previous["a"].data[1] = torch.nan
    z0 = layer.initial_state(x, previous=previous, reset=torch.tensor([False, True, False]))
    solution = layer.solve(x, z0=z0)
    assert solution.steps.tolist() == [0, fresh.steps[1], 0]
    assert_close(solution.value, fresh.value)
    assert not layer.initial_state(x, previous=previous)["a"].requires_grad
    with pytest.raises(ValueError, match="boolean mask"):
        layer.initial_state(x, previous=previous, reset=torch.tensor([1]))


def test_a_schedule():
    schedule = deq.BudgetSchedule({0.5: (1, 3), 0: 2})
    assert [schedule(share) for share in (0, 0.49, 0.5, 1.2)] == [(2, 2), (2, 2), (1, 3), (1, 3)]
    with pytest.raises(ValueError, match="share 0"):
        deq.BudgetSchedule({100: (1, 2)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_steps": (3, 1)}, "low ≤ high"),
        ({"train_steps": (1, 2, 3)}, "pair"),
        ({"train_steps": -1}, "train_steps"),
        ({"train_steps": 1.5}, "integer"),
        ({"train_steps": 2, "jitter": 1}, "drop one"),
        ({"start": 0.0}, "z0="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        deq.DEQ(Contraction(), **options)


def test_training_mode_never_returns_the_bare_start():
    layer, x = deq.DEQ(Contraction(), deq.Picard(), LAST_TWO, train_steps=0, strict=True), inputs()
    with torch.no_grad():
        assert_close(layer(x), iterated(layer.cell, 0 * x, x, steps=2))
    layer.backward = deq.JacobianFree()
    with pytest.raises(ValueError, match="Phantom"):
        layer(x)
