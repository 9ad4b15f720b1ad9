"""`DEQModule` and `SolveMonitor` under a stock Trainer."""

import copy
import csv
import pickle
from contextlib import nullcontext
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanAbsoluteError

import deq
from deq.config.schema import Config
from deq.models import MDEQConfig
from deq.training import ClassificationTask, DataModule, DEQModule, SolveMonitor, Task
from tests.training.own import Cell, Net

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
SGD = partial(torch.optim.SGD, lr=1.0)


@pytest.fixture
def samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = torch.randn(10, 4)
    return x, x[:, :3].argmax(1)


def loader(samples, size=4):
    return DataLoader(TensorDataset(*samples), size)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def test_it_classifies_and_its_figures_reach_callbacks_and_loggers(samples):
    best, log = ModelCheckpoint(monitor="val/loss"), CSVLogger(".")
    stop = EarlyStopping("val/top1", mode="max", stopping_threshold=0.95, patience=99)
    module = DEQModule(Net(inputs=4), lr=0.1)
    options = {"logger": log, "enable_checkpointing": True, "log_every_n_steps": 1}
    run = trainer(max_epochs=60, callbacks=[best, stop], enable_progress_bar=True, **options)
    run.fit(module, loader(samples), loader(samples))
    assert run.current_epoch < 60
    with open(f"{log.log_dir}/metrics.csv") as file:
        assert {"train/loss", "train/residual", "val/top1"} <= set(csv.DictReader(file).fieldnames)
    model = DEQModule.load_from_checkpoint(best.best_model_path, model=Net(inputs=4)).eval()
    # The last batch is smaller, so this is no mean of the batches' means.
    assert_close(best.best_model_score, cross_entropy(model(samples[0]), samples[1]).detach())
    (figures,) = trainer().test(model, loader(samples), verbose=False)
    solution = model.model.layer.solve(model.model.inject(samples[0]), gain=0.9)
    assert figures["test/steps"] == pytest.approx(solution.steps.float().mean().item())
    assert_close(torch.cat(trainer().predict(model, loader(samples))), model(samples[0]))


def step_of(model, samples, **options):
    """What one step of plain SGD takes off each weight, which is its gradient."""
    trained = copy.deepcopy(model)
    trainer(max_steps=1).fit(DEQModule(trained, optimizer=SGD, **options), loader(samples, 10))
    return [a - b for a, b in zip(model.parameters(), trained.parameters())]


def by_hand(model, x, steps):
    injection = model.inject(x)
    states = [torch.zeros_like(injection)]
    for _ in range(steps):
        states.append(model.layer.cell(states[-1], injection, gain=0.9))
    return states


def test_the_warm_up_is_backpropagation_through_plain_steps(samples):
    model, (x, y) = Net(inputs=4, strict=True), samples
    loss = cross_entropy(model.head(by_hand(model, x, 3)[-1]), y)
    found = step_of(model, samples, warmup_steps=1, warmup_depth=3)
    assert_close(found, list(torch.autograd.grad(loss, model.parameters())))


def test_short_training_has_the_gradient_of_its_steps_and_their_residual(samples):
    model, (x, y) = Net(inputs=4, backward=deq.Phantom(steps=2, damping=1.0)), samples
    _, z, last = by_hand(model, x, 2)
    residual = ((last - z).square().sum(1) / last.square().sum(1)).mean()
    loss = cross_entropy(model.head(last), y) + 0.5 * residual
    found = step_of(model, samples, train_steps=0, residual_weight=0.5)
    assert_close(found, list(torch.autograd.grad(loss, model.parameters())))


def test_the_jacobian_penalty_gets_the_cells_inputs_and_keywords(samples):
    model, (x, _) = Net(inputs=4, width=1), samples  # In one dimension the estimate is exact.
    injection = model.inject(x)
    z = model.layer(injection, gain=0.9).detach()
    slope = 0.9 * model.layer.cell.linear.weight * (1 - model.layer.cell(z, injection, 0.9) ** 2)
    expected = torch.autograd.grad(slope.square().mean(), model.layer.cell.linear.weight)[0]
    with_penalty, without = (step_of(model, samples, jacobian_weight=w)[2] for w in (1, 0))
    assert_close(with_penalty - without, expected)


def test_a_checkpoint_keeps_the_phase_and_the_run_goes_on_from_it(samples):
    first = trainer(max_epochs=1)
    first.fit(DEQModule(Net(inputs=4), warmup_steps=4), loader(samples), loader(samples))
    assert "train/residual" not in first.callback_metrics
    first.save_checkpoint("early.ckpt")
    module = DEQModule.load_from_checkpoint("early.ckpt", model=Net(inputs=4))
    assert module.model.layer.unrolled_steps == 4
    second = trainer(max_epochs=2)
    second.fit(module, loader(samples), loader(samples), ckpt_path="early.ckpt")
    second.save_checkpoint("late.ckpt")
    module = DEQModule.load_from_checkpoint("late.ckpt", model=Net(inputs=4))
    assert trainer().validate(module, loader(samples), verbose=False)[0]["val/residual"] < 1e-4


def test_a_budget_follows_its_schedule_and_lightning_clips_and_schedules(samples):
    model, steps = Net(inputs=4, backward=deq.Phantom()), []
    model.layer.register_solution_hook(lambda _, solution: steps.append(int(solution.steps.max())))
    before = nn.utils.parameters_to_vector(model.parameters()).detach()
    once = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.0)
    schedule = deq.BudgetSchedule({0.0: 1, 0.5: 3})
    module = DEQModule(model, train_steps=schedule, optimizer=SGD, scheduler=once)
    trainer(max_epochs=2, gradient_clip_val=0.01).fit(module, loader(samples))
    assert steps == [1, 1, 1, 3, 3, 3]
    moved = nn.utils.parameters_to_vector(model.parameters()) - before
    assert moved.norm().item() == pytest.approx(0.01, rel=1e-3)  # only the first step has a rate


def test_another_task_and_several_layers(samples):
    x, y = samples[0], samples[0].tanh()
    model = nn.Sequential(deq.DEQ(Cell(4)), deq.DEQ(Cell(4), deq.Picard(max_steps=2, tol=0)))
    run = trainer(max_epochs=1)
    run.fit(
        DEQModule(model, Task(nn.MSELoss(), {"mae": MeanAbsoluteError()})), *[loader((x, y))] * 2
    )
    assert_close(run.callback_metrics["val/mae"], (model(x) - y).abs().mean().detach())
    assert run.callback_metrics["val/steps/1"] == 2 < run.callback_metrics["val/steps/0"]
    run.save_checkpoint("a.ckpt")
    with pytest.warns(RuntimeWarning, match="pass task="):
        DEQModule.load_from_checkpoint("a.ckpt", model=model)


def test_opa_and_correction_use_the_models_readout(samples):
    model = Net(inputs=4, solver=deq.AdjointBroyden(opa_every=2), backward=deq.SHINE())
    plain, corrected = (step_of(model, samples, correction=steps)[-1] for steps in ((), (1,)))
    options = {"gain": 0.9, "iterates": (1,), "outer_loss": torch.sum}
    (first,) = model.layer.solve(model.inject(samples[0]), **options).iterates
    loss = 0.8 * cross_entropy(model.head(first), samples[1])
    assert_close(corrected - plain, torch.autograd.grad(loss, model.head.bias)[0])
    with pytest.raises(ValueError, match="readout"):
        DEQModule(nn.Sequential(model), correction=(1,))


def test_mixup_takes_an_odd_batch_and_leaves_the_data_alone():
    images, labels = torch.randn(5, 1, 4, 4), torch.arange(5)
    before = images.clone()
    mixed, shares = ClassificationTask(5, mixup=1.0).augment(images, labels)
    assert_close(mixed, torch.einsum("ij,jchw->ichw", shares, before))
    assert torch.equal(images, before)


class Theirs(pl.LightningModule):
    def __init__(self, options=None):
        super().__init__()
        self.save_hyperparameters()
        self.net = Net(inputs=64, num_classes=10, solver=deq.Broyden(max_steps=3, tol=0))

    def training_step(self, batch, index):
        return cross_entropy(self.net(batch[0]), batch[1])

    validation_step = training_step

    def configure_optimizers(self):
        return SGD(self.parameters())


def test_the_monitor_the_data_and_our_options_work_in_someone_elses_module(samples):
    options = [MDEQConfig(), Config(), deq.SHINE(refine=deq.GMRES()), deq.JacobianRegularizer()]
    module = Theirs([*options, deq.BudgetSchedule({0: 1})])
    run = trainer(max_epochs=1, callbacks=[SolveMonitor()], logger=CSVLogger("."))
    run.fit(module, datamodule=DataModule(batch_size=512))
    assert run.callback_metrics["train/steps"] == run.callback_metrics["val/steps"] == 3
    monitored = pickle.dumps(module.net.layer)  # A hook that was left would be pickled along.
    assert b"SolveRecorder" not in monitored
    run.save_checkpoint("a.ckpt")
    torch.load("a.ckpt", weights_only=True)
    assert Theirs.load_from_checkpoint("a.ckpt").hparams == module.hparams


def test_the_data_alone_has_a_new_order_each_epoch_and_leaves_out_what_it_cannot_read(here):
    (here / "images/val/green/2.png").write_bytes(b"")
    data = DataModule(here / "images", image_size=65, batch_size=4, workers=0)
    batches = data.train_dataloader()
    first, second = (torch.cat([labels for _, labels in batches]) for _ in range(2))
    assert first.bincount().tolist() == [12] * 3 and not torch.equal(first, second)
    images, labels = map(torch.cat, zip(*data.val_dataloader()))
    assert labels.bincount().tolist() == [5, 5, 4] and "green/2.png" in data.unreadable[0]
    assert_close(images[0], data.transform(here / "images/val/=red/0.png"))


@pytest.mark.slow
def test_lightnings_weight_averaging(samples):
    module, run = DEQModule(Net(inputs=4), lr=0.1), trainer(max_epochs=3)
    run.callbacks.append(pl.callbacks.WeightAveraging())
    run.fit(module, loader(samples), loader(samples))
    expected = cross_entropy(module(samples[0]), samples[1]).detach()
    assert_close(run.callback_metrics["val/loss"], expected)


@pytest.mark.slow
def test_a_compiled_model_is_not_compiled_again_at_each_step(samples):
    graphs = []
    model = Net(inputs=4, solver=deq.Picard(max_steps=3, tol=0), backward=deq.JacobianFree())
    model.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    counts = []
    record = pl.callbacks.LambdaCallback(on_train_batch_end=lambda *_: counts.append(len(graphs)))
    run = trainer(max_epochs=6, callbacks=[record])
    with torch._dynamo.config.patch(recompile_limit=4, fail_on_recompile_limit_hit=True):
        run.fit(DEQModule(model), loader(samples, 10))
    assert 0 < counts[1] == counts[-1] and run.callback_metrics["train/steps"] == 3


class OwnStep(DEQModule):
    def __init__(self, net, **options):
        super().__init__(net, **options)
        self.phases = []

    def training_step(self, batch, index):
        self.phases.append(self.model.layer.unrolled_steps)
        return cross_entropy(self(batch[0]), batch[1])


def test_a_subclass_with_its_own_step_keeps_the_warm_up_and_is_told_what_it_loses(samples):
    module = OwnStep(Net(inputs=4), warmup_steps=1, train_steps=2, residual_weight=1)
    run = trainer(max_epochs=1, callbacks=[SolveMonitor()])
    with pytest.warns(RuntimeWarning, match="regularisers are not added"):
        run.fit(module, loader(samples), loader(samples))
    assert module.phases == [4, None, None] and run.callback_metrics["train/steps"] == 2
    run.save_checkpoint("a.ckpt")
    assert "net" not in torch.load("a.ckpt", weights_only=True)["hyper_parameters"]


@pytest.mark.parametrize("weight", [None, torch.tensor([1.0, 2.0, 5.0])])
def test_each_validation_loader_gets_the_loss_of_all_its_labels(samples, weight):
    x, y = samples
    partly = torch.where(torch.arange(10) < 5, -100, y)
    task = None if weight is None else Task(nn.CrossEntropyLoss(weight))
    module, run = DEQModule(Net(inputs=4), task), trainer()
    run.validate(module, [loader((x, y)), loader((x, partly))], verbose=False)
    for index, labels in enumerate((y, partly)):
        found = run.callback_metrics[f"val/loss/dataloader_idx_{index}"]
        assert_close(found, cross_entropy(module(x), labels, weight).detach())


def test_one_logit_is_no_classifier():
    with pytest.raises(TypeError, match="give a Task"):
        ClassificationTask().loss(torch.zeros(4, 1), torch.ones(4, 1))


def test_the_data_has_a_test_loader_if_it_has_a_test_split(here):
    (here / "images/val").rename(here / "images/test")
    batches = DataModule("images", image_size=8).test_dataloader()
    assert sum(len(labels) for _, labels in batches) == 15


def settings_of(model):
    copied = copy.deepcopy(model.layer)
    return copied.outer_loss, copied.train_steps, copied.iterates


@pytest.mark.parametrize("fails", [False, True])
def test_training_leaves_the_models_settings_alone(samples, fails):
    model, (x, labels) = Net(inputs=4), samples
    before, evaluations = settings_of(model), []

    class Watch(pl.Callback):
        def on_before_backward(self, *_):
            assert settings_of(model) == before
            evaluations.append(model.layer.solve(model.inject(x)).evaluations)

    module = DEQModule(model, train_steps=(1, 2), correction=[1], optimizer=partial(SGD, lr=0))
    with pytest.raises((IndexError, ValueError)) if fails else nullcontext():
        trainer(max_steps=2, callbacks=[Watch()]).fit(module, loader((x, labels + 9 * fails)))
    solution = model.train().layer.solve(model.inject(x))
    assert settings_of(model) == before and not solution.iterates
    assert solution.converged.all() and all(count < solution.evaluations for count in evaluations)
    pickle.loads(pickle.dumps(module.model))


def test_a_subclass_can_read_and_replace_a_steps_budget(samples):
    class Own(DEQModule):
        def configure_callbacks(self):
            return []

        def on_train_batch_start(self, batch, index):
            super().on_train_batch_start(batch, index)
            assert self.model.layer.train_steps == 3
            if index == 1:
                self.model.layer.train_steps = 7

    model, steps = Net(inputs=4), []
    model.layer.register_solution_hook(lambda _, solution: steps.append(int(solution.steps[0])))
    trainer(max_steps=3).fit(Own(model, train_steps=3), loader(samples))
    assert steps == [3, 7, 3] and model.layer.train_steps == 7 and model.layer.outer_loss is None
