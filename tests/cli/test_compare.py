"""`deq-train compare`, and what `deq-train sweep` would run."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.runs import parse_config, read_log

DATA = Path(__file__).parents[1] / "data"
LOG = "step,equilibrium,lr,time/forward,time/backward\n1,0,1,9,9\n"


def fake_run(name, seed=0, top1=0.5, backward_seconds=0.01, step=44, **settings):
    """A run of format 1, whose whole length is 44 steps."""
    checkpoint = torch.load(DATA / "format1.ckpt")
    checkpoint["config"] |= {"seed": seed} | settings
    checkpoint["training"]["progress"] |= {"step": step, "validated_step": step, "top1": top1}
    (folder := Path("runs", name)).mkdir(parents=True)
    torch.save(checkpoint, folder / "last.ckpt")
    rows = (f"{at},1,1,0.1,{slow * backward_seconds}\n" for at, slow in enumerate((50, 1, 1), 2))
    (folder / "metrics.csv").write_text(LOG + "".join(rows))


def test_seeds_are_averaged_and_other_runs_are_not(here, command):
    scores = [0.5, 0.6, 0.85]
    for seed, score in enumerate(scores):
        fake_run(f"exact{seed}", seed, score, 0.01 * (seed + 1), backward="Implicit()")
    fake_run("stopped", 7, 0.1, step=40, backward="Implicit(solver=None)")
    fake_run("twin", 0, 0.1, backward="Implicit()")
    fake_run("deep/free", backward="JacobianFree()")
    fake_run("$x|<b>", step=40, backward="Phantom()")
    done = command("compare", "runs", "runs/exact0/last.ckpt", "--json", "-o", "out")
    groups = {group["name"]: group for group in json.loads(done.out)}
    assert groups.keys() == {"Implicit", "JacobianFree", "Phantom"}
    exact = groups["Implicit"]
    assert exact["score"] == pytest.approx({"mean": np.mean(scores), "std": np.std(scores, ddof=1)})
    assert exact["backward_ms"] == pytest.approx({"mean": 20, "std": 10})
    assert exact["seeds"] == [0, 1, 2] and exact["peak_mib"]["mean"] is None
    assert groups["JacobianFree"]["score"] == {"mean": 0.5, "std": None}
    assert groups["Phantom"]["score"]["mean"] is None
    table = command("compare", "runs").out
    assert table == Path("out/compare.md").read_text() and "65.00 ± 18.03" in table
    assert "3 (2 left out)" in table and "runs/stopped: unfinished, at step 40 of 44" in table
    assert r"$x\|\<b>" in table and Image.open("out/compare.png").width > 500


def test_runs_on_other_data_or_in_another_precision_stay_apart(train, command):
    shutil.copytree("images", "moved")
    shutil.copytree("images", "turned")
    for path in Path("turned").rglob("*.png"):
        Image.open(path).rotate(180).save(path)
    others = ["--data.root=moved", "--data.root=turned", "--trainer.precision=bf16-mixed"]
    for seed, word in enumerate(["--data.workers=0", *others]):
        train("--trainer.max_steps=3", f"--seed={seed}", word, name=seed)
    groups = json.loads(command("compare", "runs", "--json").out)
    assert [group["seeds"] for group in groups] == [[0, 1], [2], [3]]
    assert groups[1]["settings"].keys() == {"trainer.precision", "data.root"}
    *_, step, validation = read_log(Path("runs/2"))
    assert groups[1]["score"]["mean"] == float(validation["val/top1"])
    assert groups[1]["evaluations"]["mean"] == float(step["train/evaluations"])


def test_a_score_on_a_part_of_the_images_and_a_resaved_log(train, command):
    train("--trainer.max_steps=3")
    before, log = command("compare", "runs").out, Path("runs/a/metrics.csv")
    log.write_text(log.read_text().replace(",", ";").replace(".", ","), "utf-16")
    assert command("compare", "runs").out == before
    checkpoint = torch.load("runs/a/last.ckpt")
    checkpoint["training"]["progress"]["val_images"] = 5
    torch.save(checkpoint, "runs/a/last.ckpt")
    assert "on only 5 of 15 images" in command("compare", "runs").out


def test_a_changed_sweep_does_not_show_the_old_results(train, command):
    train("--seed=1", "--run.max_minutes=1e-9", name="s/mine-seed1")
    Path("s.yaml").write_text("{config: tiny.yaml, methods: {mine: -b Implicit}}")
    assert "backward was SHINE" in command("sweep", "s.yaml", "--table", code=1).err


def test_what_is_no_run_is_named(here, command):
    assert "did you mean images" in command("compare", "image", code=1).err
    assert "holds none" in command("compare", "images", code=1).err


@pytest.mark.parametrize(("name", "methods"), [("cifar10", 7), ("imagenet", 5)])
def test_the_papers_sweeps_have_a_warm_up_for_each_seed(here, command, name, methods):
    lines = [shlex.split(line) for line in command("sweep", name, "--list").out.splitlines()]
    configs = [parse_config(*(w for w in words[2:] if "run.branch" not in w)) for words in lines]
    assert [(c.seed, c.run.warmup_only) for c in configs[:3]] == [(s, True) for s in range(3)]
    assert len({(c.seed, c.solver, c.backward) for c in configs[3:]}) == 3 * methods
    for words, config in zip(lines[3:], configs[3:]):
        assert f"--run.branch=runs/{name}/warmup-seed{config.seed}/warmup.ckpt" in words


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("method: {a: }", "did you mean methods"),
        ("methods: {a: -b Implict}", "the method a: unknown name"),
        ("methods: {a: --optim.lr 1}", "optim.lr was 0.005, is 1"),
        ("methods: {a: --deq.warmup_depth 8}", "share one warm-up"),
        ("methods: {../a: }", "cannot name"),
        ("methods: {a: {backward: SHINE}}", "must be flags"),
        ("methods: {a: --seed 1}", "--seeds"),
        ("{methods: {a: }, seeds: [x]}", "whole numbers"),
    ],
)
def test_a_wrong_sweep_is_refused_before_any_run(here, command, text, message):
    Path("s.yaml").write_text(text)
    assert message in command("sweep", "s.yaml", code=1).err and not Path("runs").exists()


def test_a_sweeps_table_fails_while_runs_are_missing(here, command):
    assert "it never began" in command("sweep", "cifar10", "--table", code=1).out
