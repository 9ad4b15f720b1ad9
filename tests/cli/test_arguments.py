"""The command line, its help and its errors."""

import re

import pytest
import torch

import deq
from deq.config.build import build_model
from deq.config.schema import Config, flatten
from tests.runs import parse_config


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--optim.lrr", "1"], "unknown key --optim.lrr; did you mean --optim.lr?"),
        (["--batch_size=3"], "did you mean --data.batch_size?"),
        (["--config", "cifar10_larg"], "did you mean cifar10_large?"),
        (
            ["--config", "typo.yaml"],
            "typo.yaml: unknown key model.chanels; did you mean model.channels?",
        ),
        (["--config", "twice.yaml"], "twice.yaml, line 2: seed is given twice"),
        (["--data.root", "imagse"], "data.root imagse is not a folder; did you mean images?"),
        (["--config", "cifar10_tiny", "--data.root", "imagse"], "did you mean images?"),
        (["--config", "imagenet_small"], "pass --data.root"),
        (["--data.name", "cifar1"], "did you mean cifar10?"),
        (["--data.root=images", "--data.num_classes=10"], "pass --data.num_classes 3"),
        (["--data.augment=crop_flop"], "did you mean crop_flip?"),
        (["--data.randaugment=yes please"], "must be like rand-m9"),
        (["--data.batch_size=0"], "data.batch_size must be at least 1"),
        ([f"--seed={2**64}"], "seed must be below"),
        (["--optim.lr=fast"], "optim.lr must be float, got fast"),
        (["--optim.name=adamm"], "did you mean adam"),
        (["--optim.name=fusedadam"], "needs NVIDIA apex"),
        (["--model.channels=[6,6]"], "multiples of groups"),
        (["-s", "Broydn"], "did you mean Broyden?"),
        (["-s", "Picard"], "use solver=Broyden()"),
        (["-b", "SHINE(refin=2)"], "did you mean refine?"),
        (["valdate"], "did you mean validate"),
        (["validate", "x", "--stesp=3"], "did you mean --steps?"),
    ],
)
def test_a_mistake_gets_one_line(command, here, words, message):
    (here / "typo.yaml").write_text("model:\n  chanels: [8, 8]")
    (here / "twice.yaml").write_text("seed: 1\nseed: 2")
    (line,) = command(*words, code=1).err.splitlines()
    assert line.startswith("error: ") and message in line
    assert not (here / "runs").exists()


def test_help_lists_every_key_within_the_screen(command):
    text = command("--help").out
    assert set(flatten(Config().to_dict())) <= set(
        re.findall(r"^  (?:-\w, )?--([\w.]+)", text, re.M)
    )
    assert max(map(len, text.splitlines())) <= 100 and "None" not in text


def test_short_flags_keep_the_recipes_budgets():
    config = parse_config("-c", "cifar10_large", "-s", "anderson(memory=3)", "-b", "implicit")
    assert deq.parse(config.solver) == deq.Anderson(max_steps=18, tol=1e-3, memory=3)
    with torch.device("meta"):
        assert build_model(config.to_dict()).deq.backward.solver.max_steps == 20
