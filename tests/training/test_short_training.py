"""Short training, in the command."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import deq
from deq.checkpoint.format import read_checkpoint
from deq.models import MDEQ, MDEQConfig, load_checkpoint
from tests.runs import TINY, assert_same_run, parse_config, read_log

SHORT = (
    *("--deq.warmup_steps=0", "--deq.train_steps=[0,1]", "--deq.budget_schedule=[[0.75,3,3]]"),
    *("--deq.residual_weight=0.3", "-b", "Phantom(steps=2,damping=1.0)", "--optim.name=nmuon"),
)


def test_the_budget_follows_its_schedule_and_the_run_resumes(train, here):
    words = *SHORT, "--model.learned_start=true", "--optim.schedule=linear"
    train(*words)
    rows = [row for row in read_log(here / "runs/a") if row["lr"]]
    steps = [float(row["train/steps"]) for row in rows]
    assert set(steps[:6]) == {0, 1} and steps[6:] == [3, 3]
    assert float(rows[6]["lr"]) == pytest.approx(0.02 / 4, rel=1e-3)
    for _ in range(3):
        train(*words, "--run.max_minutes=1e-9", name="b")
    assert read_checkpoint("runs/b")["training"]["progress"]["step"] == 3
    train(*words, name="b")
    assert_same_run("runs/a", "runs/b")
    assert load_checkpoint("runs/a").model.deq.start.convs[1].weight.std() > 0.011  # from 0.01


def test_a_short_recipe_fine_tunes_a_checkpoint_that_lacks_its_keys(request):
    old = request.config.rootpath / "tests/data/format1.ckpt"
    config = parse_config("-c", "cifar10_quick", "--finetune", str(old))
    assert not config.model.stem_pool and config.model.stem_channels is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--deq.train_steps=[2,1]", "deq.train_steps"),
        ("--deq.budget_schedule=[[0.5,1,2]]", "needs deq.train_steps"),
        ("--deq.train_steps=[0,1] --deq.budget_schedule=[[500,1,2]]", "share of the run"),
        ("--deq.train_steps=[0,1]", "needs --backward Phantom"),
        ("--deq.train_steps=2 --deq.budget_schedule=[0.5,1,2]", r"rows of \[share"),
        ("--model.stem_pool=true", "downsamples"),
    ],
)
def test_bad_settings(words, message):
    with pytest.raises(ValueError, match=message):
        parse_config(*words.split())


@pytest.mark.parametrize("learned_start", [False, True])
@torch.no_grad()
def test_an_mdeq_goes_on_from_its_last_solve(learned_start):
    config = MDEQConfig(downsamples=2, stem_pool=True, stem_channels=5, learned_start=learned_start)
    model = MDEQ(config, solver="Anderson(max_steps=3, tol=0)").eval()
    injection = model.inject(torch.randn(2, 3, 9, 13))
    assert injection.shape == (2, 16, 3, 4)
    first = model.solve(injection)
    z0 = model.initial_state(injection, first.value, torch.tensor([True, False]))
    second = model.solve(injection, z0)
    assert_close(second.trace[0], torch.stack([first.trace[0, 0], first.residual[1]]))


class Breaks(torch.nn.Module):
    """A model whose cell can't be traced as one graph."""

    def __init__(self):
        super().__init__()
        self.linear, self.layer = torch.nn.Linear(3, 3), deq.DEQ(self.cell)

    def cell(self, z, x):
        torch._dynamo.graph_break()
        return z / 2 + x

    def forward(self, images):
        return self.layer(self.linear(images.mean((2, 3))))


@pytest.mark.slow
@pytest.mark.parametrize("whole", [True, False])
def test_a_fixed_budget_is_compiled_whole_and_once_for_each_count(train, monkeypatch, whole):
    graphs, compile = [], torch.compile

    def backend(graph, _):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(
        torch, "compile", lambda f, **options: compile(f, backend=backend, **options)
    )
    torch.compiler.reset()
    words = ["--deq.train_steps=[0,1]", "-b", "Phantom(steps=2)", "--deq.warmup_steps=0"]
    words += ["--deq.residual_weight=0.1"]
    words += ["--model.dropout=0"] if whole else ["-c", "own.yaml"]
    Path("own.yaml").write_text(f"model: {{class_path: {__name__}.Breaks}}")
    if not whole:
        Path("tiny.yaml").write_text("\n".join(x for x in TINY.splitlines() if x[:5] != "model"))
    train(*words)
    said = train(*words, "--deq.compile=true", name="b").err
    assert ("can't be compiled" not in said) == whole and (len(graphs) == 2 or not whole)
    losses = [
        [float(row["train/loss"]) for row in read_log(Path("runs", n)) if row["lr"]] for n in "ab"
    ]
    assert losses[1] == pytest.approx(losses[0], rel=1e-2)
