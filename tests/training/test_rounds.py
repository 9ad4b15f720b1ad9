"""Training in rounds, and thinking for longer in evaluation, against loops by hand."""

import copy
import itertools
from collections import Counter
from contextlib import nullcontext

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import deq
from deq.training import DataModule, DEQModule, Task
from deq.training.thinking import Thinking
from tests.runs import assert_same_run
from tests.tiers import slow
from tests.training.own import Cell

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*LeafSpec")

TWO_STEPS = deq.Picard(max_steps=2, tol=0, keep_best=False)


def fit(module, loader, steps, resume=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    options = {"accelerator": "cpu", "enable_progress_bar": False} | quiet | options
    (trainer := pl.Trainer(max_steps=steps, **options)).fit(module, loader, ckpt_path=resume)
    return trainer


class OneLayer(nn.Module):
    def __init__(self, checkpointed=False):
        super().__init__()
        self.layer, self.checkpointed = deq.DEQ(Cell(3), TWO_STEPS, deq.Unrolled()), checkpointed

    def forward(self, x):
        return (
            checkpoint(self.layer, x, use_reentrant=False) if self.checkpointed else self.layer(x)
        )

    def by_hand(self, x, y, z):
        z = self.layer.cell(self.layer.cell(z, x), x)
        return z, y, z


class TwoLayers(nn.Module):
    """The second has a state in two parts, and a start of its own."""

    def __init__(self):
        super().__init__()
        self.first, self.cell = deq.DEQ(Cell(3), TWO_STEPS, deq.Unrolled()), Cell(3)
        self.second = deq.DEQ(self.both, TWO_STEPS, deq.Unrolled(), start=self.zeros)

    def zeros(self, x):
        return dict.fromkeys(("y", "copy"), torch.zeros_like(x))

    def both(self, state, x):
        return {"y": self.cell(state["y"], x), "copy": state["y"]}

    def forward(self, x):
        return self.second(self.first(x))["y"]

    def by_hand(self, x, y, z):
        z = self.first.cell(self.first.cell(z, x), x)
        y = self.cell(self.cell(y, z), z)
        return y, y, z


class Recursive(nn.Module):
    """As in TRM: one layer updates two states in turn, the first time without gradients."""

    def __init__(self):
        super().__init__()
        self.layer = deq.DEQ(Cell(3), TWO_STEPS, deq.Unrolled())

    def cycles(self, x, y, z, repeat):
        for is_last in (False, True):
            with torch.set_grad_enabled(is_last and torch.is_grad_enabled()):
                z = repeat(x + y, z)
                y = repeat(z, y)
        return y, y, z

    def forward(self, x):
        y, z = self.layer.initial_state(x), self.layer.initial_state(x)
        return self.cycles(x, y, z, lambda x, z: self.layer.unroll(x, steps=2, z0=z))[0]

    def by_hand(self, x, y, z):
        return self.cycles(x, y, z, lambda x, z: self.layer.cell(self.layer.cell(z, x), x))


class HaltsBySign(Task):
    def halts(self, output, target):
        return target[:, 0] > 0


@pytest.mark.parametrize("make", [OneLayer, lambda: OneLayer(True), TwoLayers, Recursive])
def test_rounds_are_the_loop_by_hand(make):
    model, (x, target) = make(), torch.randn(2, 10, 3)
    twin = copy.deepcopy(model)
    module = DEQModule(
        model, HaltsBySign(nn.MSELoss()), rounds=3, optimizer=torch.optim.SGD, lr=0.1
    )
    fit(module, DataLoader(TensorDataset(x, target), 4), 9)

    optimizer, coming = torch.optim.SGD(twin.parameters(), 0.1), itertools.cycle(range(10))
    places, ages, states = [next(coming) for _ in range(4)], [0] * 4, torch.zeros(2, 4, 3)
    for _ in range(9):
        optimizer.zero_grad()
        output, *new = twin.by_hand(x[places], *states)
        nn.functional.mse_loss(output, target[places]).backward()
        optimizer.step()
        states = torch.stack(new).detach()
        for at in range(4):
            ages[at] += 1
            if ages[at] == 3 or target[places[at], 0] > 0:
                places[at], ages[at], states[:, at] = next(coming), 0, 0
    assert_close(model.state_dict(), twin.state_dict())
    answer, states = Thinking(rounds=3).output(model, x, model), torch.zeros(2, 10, 3)
    for _ in range(3):
        output, *states = twin.by_hand(x, *states)
    assert_close(answer, output)


class Shrinking(nn.Module):
    """A sample's distance from its fixed point, 1, shrinks by the factor `x` in each step."""

    def __init__(self, **options):
        super().__init__()
        self.unused, self.seen = nn.Parameter(torch.zeros(())), []
        self.layer = deq.DEQ(lambda z, x: 1 + x * (z - 1), backward=deq.Unrolled(), **options)

    def forward(self, x):
        self.seen += [round(each, 2) for each in x.flatten().tolist()]
        return self.layer(x) + 0 * self.unused


@pytest.mark.parametrize(
    ("options", "stays"),
    [
        ({"solver": deq.Picard(tol=0.02), "train_steps": 1}, [1, 2, 5, 6]),
        (
            {"solver": deq.Picard(), "train_steps": 1, "halt": lambda z, _: z[:, 0] > 0.6},
            [1, 1, 2, 5],
        ),
    ],
)
def test_samples_halt_by_their_residual_or_by_the_layers_rule(options, stays):
    model, x = Shrinking(**options), torch.tensor([0.01, 0.1, 0.5, 0.8, *[0.0] * 40])[:, None]
    fit(DEQModule(model, Task(nn.MSELoss()), rounds=6), DataLoader(TensorDataset(x, x), 4), 8)
    assert [Counter(model.seen)[rate] for rate in (0.01, 0.1, 0.5, 0.8)] == stays


def test_a_stock_trainer_resumes_rounds_with_random_starts_exactly(tmp_path):
    model, data = OneLayer(), TensorDataset(*torch.randn(2, 12, 3))

    def run(epochs, resume=None, noise=0.5):
        module = DEQModule(
            copy.deepcopy(model), HaltsBySign(nn.MSELoss()), rounds=3, start_noise=noise
        )
        return fit(
            module,
            DataLoader(data, 2, shuffle=True),
            -1,
            resume,
            max_epochs=epochs,
            accumulate_grad_batches=2,
        )

    run(1).save_checkpoint(tmp_path / "a.ckpt")
    whole, resumed, quiet = (
        each.model.state_dict() for each in (run(3), run(3, tmp_path / "a.ckpt"), run(3, noise=0))
    )
    assert_close(resumed, whole, rtol=0, atol=0)
    assert not any(whole[name].equal(quiet[name]) for name in whole)


@pytest.mark.parametrize(("between", "is_clear"), [(torch.clone, True), (torch.tanh, False)])
def test_a_state_that_is_changed_between_calls_is_followed_or_refused(between, is_clear):
    model, x = Recursive(), torch.randn(4, 3)

    def forward(x):
        y, z = model.layer.initial_state(x), model.layer.initial_state(x)
        return model.cycles(x, y, z, lambda x, z: between(model.layer(x, z0=z)))[0]

    with nullcontext() if is_clear else pytest.raises(ValueError, match="unclear which state"):
        assert_close(*(Thinking(rounds=3).output(call, x, model) for call in (forward, model)))


def test_rounds_follow_a_loader_that_is_reloaded():
    class Curriculum(pl.LightningDataModule):
        def train_dataloader(self):
            x = torch.full((4, 1), self.trainer.current_epoch / 10)
            return DataLoader(TensorDataset(x, x), 2)

    model = Shrinking(solver=TWO_STEPS)
    fit(
        DEQModule(model, Task(nn.MSELoss()), rounds=2),
        Curriculum(),
        6,
        reload_dataloaders_every_n_epochs=1,
    )
    assert model.seen[::4] == [0, 0.1, 0.2]


@pytest.mark.parametrize("rounds", [1, 2])
@pytest.mark.parametrize("data_has_hook", [False, True])
def test_rounds_take_the_batch_hook_that_lightning_does(rounds, data_has_hook):
    class Module(DEQModule):
        def on_before_batch_transfer(self, batch, index):
            return batch[0] + 0.25, batch[1]

    class Data(DataModule if data_has_hook else pl.LightningDataModule):
        def train_dataloader(self):
            return DataLoader(TensorDataset(*torch.zeros(2, 4, 1)), 2)

        def val_dataloader(self):
            return []

    if data_has_hook:
        Data.on_before_batch_transfer = lambda self, batch, index: (batch[0] + 0.5, batch[1])
    model = Shrinking(solver=TWO_STEPS)
    fit(Module(model, Task(nn.MSELoss()), rounds=rounds), Data(), 2)
    assert set(model.seen) == {0.5 if data_has_hook else 0.25}


def test_ranks_that_read_at_their_own_pace_exchange_nothing(monkeypatch):
    """A rank whose samples halt sooner reads more batches, and would wait for the others."""
    exchanges = []
    monkeypatch.setattr("deq.training.datamodule._SHARE_EVERY", 1)
    monkeypatch.setattr(DataModule, "share_unreadable", lambda self: exchanges.append(self))

    class Data(DataModule):
        def train_dataloader(self):
            return DataLoader(TensorDataset(*torch.zeros(2, 8, 1)), 2)

        def val_dataloader(self):
            return []

    for rounds in (1, 2):
        fit(DEQModule(Shrinking(solver=TWO_STEPS), Task(nn.MSELoss()), rounds=rounds), Data(), 3)
    assert len(set(Counter(exchanges).values())) == 1 and len(exchanges) >= 6


def test_samples_that_a_hook_makes_with_gradients_are_refused():
    class Module(DEQModule):
        def on_after_batch_transfer(self, batch, index):
            return batch[0] + self.model.unused, batch[1]

    loader = DataLoader(TensorDataset(*torch.zeros(2, 4, 1)), 2)
    with pytest.raises(ValueError, match="into the model"):
        fit(Module(Shrinking(solver=TWO_STEPS), Task(nn.MSELoss()), rounds=2), loader, 3)


def test_samples_that_cannot_share_a_batch_are_refused():
    batches = [(torch.ones(2, width), torch.ones(2, width)) for width in (3, 4)]
    with pytest.raises(ValueError, match="Pad them"):
        fit(DEQModule(Shrinking(), Task(nn.MSELoss()), rounds=2), DataLoader(batches, None), 4)


@pytest.mark.parametrize(
    "extra", [(), *slow((("--data.device_batch_size=4", "--deq.precondition=true"),))]
)
def test_an_mdeq_in_rounds_resumes_exactly(train, extra):
    words = ("--deq.rounds=2", "--deq.restarts=2", *extra)
    train(*words)
    for _ in range(3):
        train(*words, "--run.max_minutes=1e-9", name="b")
    train(*words, name="b")
    assert_same_run("runs/a", "runs/b")


@pytest.mark.parametrize(
    "solver",
    [deq.Picard(max_steps=4, tol=1e-3), deq.Broyden(max_steps=4), deq.Anderson(max_steps=30)],
)
@pytest.mark.parametrize("twice", [False, True])
@torch.no_grad()
def test_each_budget_gives_what_a_solve_with_that_budget_does(solver, twice):
    layer, x, budgets = deq.DEQ(Cell(3), solver).eval(), torch.randn(16, 3), (1, 2, 9)

    def forward():
        return layer(layer(x, gain=2.0) if twice else x, gain=2.0).mul_(2)

    answers = Thinking(budgets=budgets).answers(forward, [layer])
    for layer.eval_steps in (None, *budgets):
        assert_close(answers[layer.eval_steps].output, forward())


@torch.no_grad()
def test_budgets_cost_only_the_longest_solve():
    calls = []
    layer = deq.DEQ(lambda z, x: calls.append(1) or z / 2 + x, TWO_STEPS).eval()
    answers = Thinking(budgets=(1, 4, 8)).answers(lambda: layer(torch.ones(1, 1)), [layer])
    assert {k: float(answer.output) for k, answer in answers.items()} == {
        None: 1.5,
        1: 1,
        4: 1.875,
        8: 2 - 2**-7,
    }
    assert len(calls) == 9 and float(answers[4].steps) == 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@torch.no_grad()
def test_restarts_keep_each_samples_smallest_residual():
    def cell(z, x):  # Where x is 1, only starts below zero reach the fixed point, −2.
        return torch.where((x > 0) & (z >= 0), 1 - z.clamp(max=1).round(), z / 2 - 1)

    layer, x = deq.DEQ(cell, deq.Picard(max_steps=30)).eval(), torch.tensor([[0.0], [1.0]] * 4)
    once, often = (Thinking(restarts=n).answers(lambda: layer(x), [layer])[None] for n in (1, 12))
    assert once.converged.tolist() == [True, False] * 4
    assert_close(often.output, torch.full_like(x, -2), atol=1e-2, rtol=0)
    assert often.converged.all() and (often.residual <= once.residual).all()
