import csv
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from deq.cli.main import main

TINY = """
solver: Broyden(max_steps=4, tol=0.1)
model: {channels: [4, 4], head_channels: [2, 2], final_channels: 8, groups: 2, dropout: 0.2}
deq: {warmup_steps: 2, warmup_depth: 2}
data: {batch_size: 8, image_size: 8, augment: crop_flip, padding: 1}
optim: {lr: 0.02}
trainer:
  max_epochs: 2
  limit_train_batches: 4
  precision: 32-true
  enable_progress_bar: false
  log_every_n_steps: 1
  accelerator: cpu
"""
COLOURS = {"=red": (200, 30, 30), "blå": (30, 30, 200), "green": (30, 200, 30)}


def make_folders(root, counts=(12, 5)):
    random = np.random.default_rng(0)
    for split, count in zip(("train", "val"), counts):
        for name, colour in COLOURS.items():
            (root / split / name).mkdir(parents=True)
            for index in range(count):
                pixels = (np.array(colour) + random.integers(-30, 30, (10, 12, 3))).astype(np.uint8)
                Image.fromarray(pixels).save(root / split / name / f"{index}.png")
    return root


def read_log(folder):
    with open(folder / "metrics.csv") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder with `tiny.yaml`, and class folders in `images`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    (tmp_path / "tiny.yaml").write_text(TINY)
    make_folders(tmp_path / "images")
    return tmp_path


@pytest.fixture
def command(here, capsys):
    """Run `deq-train` in this process."""

    def run(*words, code=0):
        capsys.readouterr()
        found = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert found == code, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def train(command):
    def run(*words, name="a", **options):
        return command(
            "-c", "tiny.yaml", "--data.root=images", f"--run.name={name}", *words, **options
        )

    return run
