"""What a run logs of its cost, and the options that ImageNet recipes expect."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from deq.config.schema import OptimConfig
from deq.models.cell import MultiscaleCell
from deq.training import DataModule
from deq.training.callbacks.checkpoint_saver import CheckpointSaver
from deq.training.datamodule import Batches
from deq.training.optimizers import make_optimizer
from deq.training.run_module import RunModule
from tests.runs import read_log
from tests.tiers import slow


def test_speed_and_the_wait_for_data_on_a_clock_of_our_own(train, monkeypatch):
    now = [0.0]

    def taking(seconds, owner, name):
        def wrapper(*args, original=getattr(owner, name), **keywords):  # noqa: B008
            now[0] += seconds
            return original(*args, **keywords)

        monkeypatch.setattr(owner, name, wrapper)

    def batches(self, original=Batches.__iter__):
        for batch in original(self):
            now[0] += 1
            yield batch

    monkeypatch.setattr("deq.training.meters.perf_counter", lambda: now[0])
    monkeypatch.setattr(Batches, "__iter__", batches)
    taking(2, RunModule, "training_step")
    taking(1, MultiscaleCell, "forward")
    taking(5, CheckpointSaver, "_write")
    train("--run.checkpoint_minutes=0", "-s", "Picard(max_steps=3, tol=0)", "-b", "JacobianFree")
    row = read_log(Path("runs/a"))[3]
    figures = ("time/images_per_second", "time/data_share", "time/other", "train/evaluations")
    calls = float(row["time/forward"]) - 2
    expected = [8 / (8 + calls), 1 / (8 + calls), 5, calls]
    assert calls > 3 and [float(row[name]) for name in figures] == pytest.approx(expected)
    assert 100 < float(row["memory/peak_mib"]) < 20_000


@pytest.mark.parametrize("profiler", ["simple", *slow("advanced", "pytorch")])
@pytest.mark.parametrize("words", [(), *slow((("--run.max_minutes=1e-9",),))])
def test_a_profiler_reports_to_the_runs_folder(train, here, profiler, words):
    train(f"--trainer.profiler={profiler}", *words)
    assert "Profiler Report" in (here / f"runs/a/profile/fit-{profiler}.txt").read_text()
    train(f"--trainer.profiler={profiler}", *words)  # A finished run takes no step to record.
    assert sorted(path.name for path in here.iterdir()) == ["images", "runs", "tiny.yaml"]


@pytest.mark.parametrize("name", ["adamw", "sgd", "muon"])
@pytest.mark.parametrize("filtered", [False, True])
def test_weight_decay_spares_norms_and_biases_only_if_asked(name, filtered):
    model = nn.Sequential(nn.Linear(8, 8), nn.LayerNorm(8), nn.Embedding(8, 8))
    model.no_weight_decay = lambda: {"2.weight"}
    config = OptimConfig(name, lr=0.1, weight_decay=0.5, filter_bias_and_bn=filtered)
    optimizer = make_optimizer(nn.ModuleList([model]), config)
    for parameter in model.parameters():
        parameter.data.fill_(1)
        parameter.grad = torch.zeros_like(parameter)
    optimizer.step()
    shrunk = [key for key, value in model.named_parameters() if (value < 1).all()]
    assert shrunk == (["0.weight"] if filtered else list(model.state_dict()))


@pytest.mark.parametrize("size", [16, 65])  # in memory, and from the files
def test_random_erasing_fills_one_rectangle_in_its_share_of_the_images(here, size):
    def load(loader, **settings):
        data = DataModule("images", image_size=size, batch_size=36, workers=0, **settings)
        epochs = (getattr(data, loader)() for _ in range(3))
        return torch.cat([images for images, _ in itertools.chain(*epochs)])

    plain, erased = load("train_dataloader"), load("train_dataloader", random_erasing=0.5)
    changed = [mask.numpy() for mask in (plain != erased).any(1) if mask.any()]
    assert 0.35 < len(changed) / len(plain) < 0.65
    for mask in changed:
        box = np.outer(mask.any(1), mask.any(0))
        assert mask[box].mean() > 0.95 and 0.01 < box.mean() < 0.4
    assert erased.equal(load("train_dataloader", random_erasing=0.5))
    assert load("val_dataloader").equal(load("val_dataloader", random_erasing=1.0))
