"""A run watches its own gradient."""

import copy
import dataclasses
import random
import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.functional import cosine_similarity, cross_entropy
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import deq
from deq.checkpoint.format import read_checkpoint
from deq.models import load_checkpoint
from deq.training import DEQModule, SolveMonitor
from tests.guarantees.test_memory import allocated
from tests.runs import assert_same_run, read_log
from tests.training.own import Net
from tests.training.test_module import SGD, loader, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
KEY = "train/gradient_cosine"


@dataclasses.dataclass(frozen=True)
class Backwards(deq.Backward, abstract=True):
    def adjoint(self, v, system):
        return -v


class Own(pl.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch, index):
        return cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self):
        return SGD(self.parameters())


def fit(model, by, every, steps=1, size=16, **options):
    """Train with `DEQModule` or `SolveMonitor`. Return the last cosine, and the warnings."""
    x = torch.randn(size, 4, generator=torch.Generator().manual_seed(1))
    if by == "module":
        module, callbacks = (
            DEQModule(model, optimizer=SGD, check_gradient_every=every, **options),
            [],
        )
    else:
        module, callbacks = Own(model), [SolveMonitor(check_gradient_every=every)]
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (run := trainer(max_steps=steps, callbacks=callbacks)).fit(
            module, loader((x, x[:, :3].argmax(1)), size)
        )
    said = [str(each.message) for each in caught if each.category is RuntimeWarning]
    return run.callback_metrics.get(KEY), said


both = pytest.mark.parametrize("by", ["module", "monitor"])


@both
def test_the_cosine_is_that_with_backpropagation_through_many_steps(by):
    model = Net(inputs=4, backward=deq.JacobianFree())
    model.layer.cell.linear.weight.data *= 1.4
    x = torch.randn(16, 4, generator=torch.Generator().manual_seed(1))[
        : 4 if by == "module" else 16
    ]
    watched = [*model.layer.parameters(), *(model.inject.parameters() if by == "module" else ())]
    deep = model.layer.unroll(model.inject(x), steps=100, gain=0.9)
    gradients = [
        torch.cat(
            [
                g.flatten()
                for g in torch.autograd.grad(cross_entropy(y, x[:, :3].argmax(1)), watched)
            ]
        )
        for y in (model(x), model.readout(deep))
    ]
    expected = cosine_similarity(*gradients, dim=0)
    cosine, said = fit(model, by, every=1)
    assert expected < 0.98 and not said
    assert_close(cosine, expected, atol=5e-3, rtol=0)


class Restless(Net):
    """It has everything that a second forward pass could disturb."""

    def __init__(self):
        super().__init__(
            inputs=4, backward=deq.SHINE(), preconditioner=deq.ChannelPreconditioner(6)
        )
        self.inject = nn.Sequential(self.inject, nn.BatchNorm1d(6), nn.Dropout(0.3))
        nn.utils.parametrizations.spectral_norm(self.layer.cell.linear)
        self.layer.jitter, self.calls, self.clock, self.seen = 2, 0, torch.zeros(()), []
        self.noise, self.counts = torch.Generator().manual_seed(0), {"calls": 0}
        self.numpy, self.python = np.random.default_rng(0), random.Random(0)

    def forward(self, x):
        self.calls += 1
        self.counts["calls"] += 1
        self.seen.append(self.numpy.random() + self.python.random())
        x = x.mul_(2) + torch.randn(4, generator=self.noise) + self.clock.add_(0.1) + sum(self.seen)
        return super().forward(x / self.counts["calls"]) / self.calls


@both
def test_it_leaves_the_run_the_same_bit_for_bit(by):
    checked, unchecked = (model := Restless()), copy.deepcopy(model)
    assert fit(checked, by, every=1, steps=3)[0] is not None
    stream = torch.get_rng_state()
    assert fit(unchecked, by, every=None, steps=3)[0] is None
    assert_close(checked.state_dict(), unchecked.state_dict(), rtol=0, atol=0)
    assert torch.equal(stream, torch.get_rng_state())


@both
def test_a_gradient_that_points_the_wrong_way_is_told_once(by):
    cosine, said = fit(Net(inputs=4, backward=Backwards()), by, every=1, steps=3)
    assert cosine < 0 and len(said) == 1 and "wrong way" in said[0]


@both
@pytest.mark.parametrize(("fallback", "warnings"), [(1e-3, 1), (1e3, 0)])
def test_a_fallback_that_always_fires_is_told_once_even_without_checks(by, fallback, warnings):
    layer = {"solver": deq.Broyden(max_steps=1), "backward": deq.SHINE(fallback)}
    said = fit(Net(inputs=4, **layer), by, every=None, steps=41)[1]
    assert ["nearly every sample" in each for each in said] == [True] * warnings


@pytest.mark.parametrize("warmup_steps", [0, 1])
def test_the_monitor_checks_a_deqmodule_too_after_its_warm_up(warmup_steps):
    module = DEQModule(Net(inputs=4, backward=deq.JacobianFree()), warmup_steps=warmup_steps)
    run = trainer(max_steps=1, callbacks=[SolveMonitor(check_gradient_every=1)])
    run.fit(module, loader((torch.randn(4, 4), torch.zeros(4).long())))
    assert (KEY in run.callback_metrics) == (not warmup_steps)


def test_short_training_is_compared_with_the_fixed_point():
    model = Net(inputs=4, backward=deq.Phantom(1, 1.0))
    short, long = (fit(copy.deepcopy(model), "module", 1, train_steps=k)[0] for k in (1, 20))
    assert 0 < short < 1 and short != long


def test_no_cosine_is_logged_against_an_exact_gradient_that_was_not_found():
    model = Net(inputs=4, solver=deq.Picard(max_steps=2, tol=0), backward=deq.JacobianFree())
    model.layer.cell.forward = lambda z, x, gain: z + x
    cosine, said = fit(model, "module", every=1)
    assert cosine is None and "did not converge" in said[0]


class Reentrant(Net):
    def forward(self, x):
        return self.readout(checkpoint(self.layer, self.inject(x), use_reentrant=True))


class Whole(Net):
    def forward(self, x):
        return super().forward(x.view(16, 4))


def test_a_model_that_cannot_be_checked_trains_on_and_one_with_a_fixed_batch_is_checked():
    cosine, said = fit(Reentrant(inputs=4, backward=deq.SHINE()), "module", every=1, steps=2)
    assert cosine is None and len(said) == 1 and "checks are now off" in said[0]
    cosine, said = fit(Whole(inputs=4, backward=deq.SHINE()), "module", every=1)
    assert cosine > 0 and not said


@pytest.mark.parametrize("backward", [deq.JacobianFree(), deq.SHINE()], ids=repr)
def test_it_needs_no_more_memory_than_the_step(backward):
    model, state = Net(inputs=4, width=64, backward=backward), torch.empty(2048, 64)

    def peak(every):
        return allocated(lambda: fit(copy.deepcopy(model), "module", every, size=2048), state)[0]

    assert peak(1) < peak(None) + 0.1


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ([], ["4", "8"]),
        (["--backward=Implicit"], []),
        (["--deq.check_gradient_every=0"], []),
        (["--deq.check_gradient_every=2", "--data.device_batch_size=4"], ["4", "6", "8"]),
    ],
)
def test_the_command_checks_an_approximate_gradient_after_the_warm_up(
    command, here, monkeypatch, words, steps
):
    monkeypatch.setattr("deq.training.run_module.USUAL_INTERVAL", 4)
    model = "--model.class_path=tests.training.own.Net --backward=SHINE --deq.warmup_steps=2"
    run = "--data.root=images --data.image_size=2 --data.batch_size=8 --run.name=a"
    run += " --trainer.max_epochs=2"
    command(
        *model.split(),
        *run.split(),
        "--trainer.log_every_n_steps=1",
        "--trainer.precision=32-true",
        *words,
    )
    assert [row["step"] for row in read_log(here / "runs/a") if row.get(KEY)] == steps


def test_a_preconditioned_run_resumes_exactly_with_other_checks_and_is_fine_tuned(train, here):
    on = "--deq.precondition=true"
    train(on, "--optim.ema_decay=0.9", "--deq.check_gradient_every=0")
    for _ in range(3):
        train(on, "--optim.ema_decay=0.9", "--run.max_minutes=1e-9", name="b")
    train(on, "--optim.ema_decay=0.9", "--deq.check_gradient_every=1", name="b")
    assert_same_run("runs/a", "runs/b")
    assert load_checkpoint("runs/a", ema=False).model.deq.preconditioner.moments1.any()
    train("--finetune=runs/a", "--trainer.max_steps=1", name="c")
    assert not any("preconditioner" in name for name in read_checkpoint("runs/c")["state_dict"])
    train(on, "--finetune=runs/c", "--trainer.max_steps=1", name="d")
