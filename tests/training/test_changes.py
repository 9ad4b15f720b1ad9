"""Resuming when something has changed round the run."""

import shutil

import pytest

from deq.checkpoint.format import read_checkpoint
from tests.runs import assert_same_run, parse_config
from tests.tiers import slow

PAUSE = "--run.max_minutes=1e-9"


@pytest.mark.parametrize(
    ("moved", "to", "message"),
    [
        ("train/green/0.png", "0.png", "had 36 training images, and now there are 35"),
        *slow(
            ("val/green/0.png", "0.png", "had 15 validation images, and now there are 14"),
            ("train/green/0.png", "train/blå/new.png", "the 36 now have other labels"),
        ),
    ],
)
def test_a_run_does_not_resume_on_other_data(train, here, moved, to, message):
    assert "--run.name 'sweep/lr 1'" in train(PAUSE, name="sweep/lr 1").out
    before = (here / "runs/sweep/lr 1/last.ckpt").read_bytes()
    (here / "images" / moved).rename(here / "images" / to)
    assert message in train(name="sweep/lr 1", code=1).err
    assert (here / "runs/sweep/lr 1/last.ckpt").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("named", [True, False])
def test_fine_tuning_resumes_without_its_source(train, command, here, monkeypatch, named):
    train("--model.expansion=3", "--data.crop_ratio=0.8", name="source")
    words = ["-c", "tiny.yaml", "--data.root=images", "--finetune=runs/source"]
    words += ["--optim.ema_decay=0.5"]
    command(*words, "--run.root=whole", "--run.name=a")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    words += ["--run.root=paused", *["--run.name=b"] * named]
    command(*words, PAUSE)
    shutil.rmtree(here / "runs/source")
    assert "Resuming" in command(*words).err
    (folder,) = (here / "paused").iterdir()
    assert_same_run("whole/a", folder)
    assert read_checkpoint(folder)["config"]["model"]["expansion"] == 3


def test_fine_tuning_keeps_what_the_user_wrote_or_says_why_not(here, request, caplog):
    old = request.config.rootpath / "tests/data/format1.ckpt"
    (here / "mine.yaml").write_text(
        "base: cifar10_cpu\nsolver: Anderson(memory=3)\nmodel: {dropout: 0.3, expansion: 7}\n"
        "data: {image_size: 16, mean: 0.1}"
    )
    config, saved = parse_config("-c", "mine.yaml", f"--finetune={old}"), read_checkpoint(old)
    assert (config.data.image_size, config.data.mean, config.model.dropout) == (16, (0.1,), 0.3)
    assert config.solver.startswith("Anderson") and config.deq.warmup_steps == 0
    assert config.model.expansion == saved["config"]["model"]["expansion"]
    (warning,) = caplog.messages
    assert "model.expansion in mine.yaml gives way" in warning
