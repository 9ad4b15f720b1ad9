"""CUDA graphs: `deq.cuda_graph` in the command, and a layer that a user captures."""

import copy
import json
import warnings
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close

import deq
from deq.checkpoint.format import read_checkpoint
from deq.training import ClassificationTask, cuda_graph
from deq.training.evaluation import Evaluator
from tests.gpu.test_command import GPU, stop_at, training_rows
from tests.runs import assert_same_run, make_scenes

pytestmark = pytest.mark.cuda

ON, OFF = "--deq.cuda_graph=true", "is off from here on"
SHORT = ("--deq.train_steps=[0,1]", "-b", "Phantom(steps=2,damping=1.0)", "--deq.residual_weight=1")
FIXED = ("-s", "Broyden(tol=0)")


@pytest.fixture
def replays(monkeypatch):
    """For each training batch, whether it was replayed."""
    found, forward = [], cuda_graph.StepGraphs.forward

    def noted(*args):
        found.append((result := forward(*args)) is not None)
        return result

    monkeypatch.setattr(cuda_graph.StepGraphs, "forward", noted)
    return found


def assert_same_training(a, b):
    assert_close(*(read_checkpoint(Path("runs", name))["state_dict"] for name in (a, b)))
    figures = [
        [
            {k: v for k, v in row.items() if not k.startswith(("time", "memory"))}
            for row in training_rows(name)
        ]
        for name in (a, b)
    ]
    assert figures[0] == figures[1]


@pytest.mark.parametrize(
    "flags",
    [
        (*SHORT, "--optim.name=nmuon", "--data.mixup=0.5", "--optim.ema_decay=0.9"),
        (*SHORT, "--data.device_batch_size=4", "--trainer.gradient_clip_val=0.1"),
        (*FIXED, "-b", "SHINE(fallback=1.8,recompute=True)", "--model.learned_start=true"),
        (*FIXED, "-b", "Implicit(Broyden(max_steps=3,tol=0))", "--deq.correction=[2]"),
        (*FIXED, "--deq.jacobian_weight=1", "--deq.jacobian_frequency=0.5"),
        (
            *FIXED,
            "-b",
            "SHINE(project=True)",
            "--deq.precondition=true",
            "--deq.check_gradient_every=3",
        ),
        ("-s", "AdjointBroyden(tol=0,opa_every=2)", "--optim.freeze_batchnorm=true"),
    ],
    ids=" ".join,
)
def test_a_run_is_the_same_with_it_across_the_end_of_the_warm_up(train, simulated, replays, flags):
    train(*GPU, *flags)
    assert OFF not in train(*GPU, *flags, ON, name="b").err
    assert len(replays) >= 8 and all(replays)
    assert_same_training("a", "b")


def test_a_stopped_run_resumes_to_the_same_weights_with_or_without_it(
    train, simulated, monkeypatch
):
    train(*GPU, *SHORT, ON)
    stop_at(2, train, monkeypatch, *GPU, *SHORT, ON)
    stop_at(4, train, monkeypatch, *GPU, *SHORT)
    train(*GPU, *SHORT, ON, name="b")
    assert_same_run("runs/a", "runs/b")


class Own(nn.Module):
    """A user's model, with one `habit` that a graph can't follow."""

    def __init__(self, habit=""):
        super().__init__()
        self.habit, self.first, self.last = habit, nn.Linear(3, 8), nn.Linear(8, 3)
        self.inner, self.dropout = nn.Linear(8, 8), nn.Dropout(0.3)
        self.layer = deq.DEQ(self.cell, deq.Picard(max_steps=3, tol=0), deq.JacobianFree())
        self.register_buffer("centre", torch.zeros(3))
        self.same, self.gain = self.inner, nn.Parameter(torch.zeros(()))
        self.listed = [self.gain]

    def _apply(self, function):  # Moving a buffer would make it dense.
        super()._apply(function)
        self.register_buffer("spread", self.centre.new_ones(1).expand(3), persistent=False)
        return self

    def cell(self, z, x):
        return self.dropout(self.inner(z).tanh()) + x

    def forward(self, images):
        colour = images.mul_(0.5).mean((2, 3)) * (1 + 1e-3 * self.listed[0])
        if self.habit == "waits":
            colour = colour / colour.abs().max().item()
        if self.habit == "draws":
            colour = colour * float(torch.rand(()))
        if self.habit == "replaces" and self.training:
            self.centre = (self.centre + colour.detach().mean(0)) / 2
        return self.last(self.layer(self.first(colour - self.centre)))


class Stale(ClassificationTask):
    """It hands the loss a tensor behind the graph's back."""

    def augment(self, inputs, target):
        self.kept = target.clone()
        return inputs, target

    def loss(self, output, target):
        return super().loss(output, self.kept if self.training else target)


OWN = (f"--model.class_path={__name__}.Own", "--data.root=images", "--data.batch_size=8", *GPU)
OWN += ("--trainer.max_steps=4", "--trainer.log_every_n_steps=1", "--optim.lr=0.05")


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--model.init_args.habit=none", None),
        ("--model.init_args.habit=waits", "can't be captured"),
        ("--model.init_args.habit=draws", "random numbers on the CPU"),
        ("--model.init_args.habit=replaces", "Own replaces its buffer centre"),
        (f"--task.class_path={__name__}.Stale", "a replay gave other"),
    ],
)
def test_what_a_graph_cannot_follow_is_told_and_spoils_nothing(command, simulated, flag, cause):
    command(*OWN, flag, "--run.name=a")
    said = command(*OWN, flag, ON, "--run.name=b").err
    assert said.count(OFF) == bool(cause) and (cause or "") in said
    assert_same_training("a", "b")


class Changes(pl.Callback):
    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == 3:
            module.model.dropout.p = 0.6
        if trainer.global_step == 6:
            module.model.layer.solver = deq.Picard(max_steps=1, tol=0)
        if trainer.global_step == 9:
            module.residual_weight = 1.0


def test_a_setting_that_a_callback_changes_gets_a_new_graph(command, simulated, replays):
    Path("changes.yaml").write_text(f"trainer: {{callbacks: [{{class_path: {__name__}.Changes}}]}}")
    words = ("-c", "changes.yaml", *OWN, "--trainer.max_steps=12")
    command(*words, "--run.name=a")
    command(*words, ON, "--run.name=b")
    assert all(replays)
    assert_same_training("a", "b")


def test_segmentation(train, here, simulated, replays):
    make_scenes(here / "scenes")
    train(*GPU, *SHORT, "--data.root=scenes")
    train(*GPU, *SHORT, "--data.root=scenes", ON, name="b")
    assert all(replays)
    assert_same_training("a", "b")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "the tolerance of Broyden"),
        ((*FIXED, "--deq.jitter=1"), "deq.jitter"),
        ((*FIXED, "-b", "Implicit"), "the backward method Implicit"),
        ((*FIXED, "--deq.compile=true"), "deq.compile"),
        ((*FIXED, "--trainer.accelerator=cpu"), "needs a GPU"),
    ],
)
def test_what_is_known_not_to_work_is_refused_by_name(train, flags, cause):
    assert cause in train(*GPU, ON, *flags, code=1).err


class Diverging(Own):
    def __init__(self):
        super().__init__()
        self.layer.solver = deq.Picard(max_steps=12, tol=0)
        self.register_buffer("calls", torch.zeros(()))

    def cell(self, z, x):
        return z * torch.where(self.calls > 3, 3.0, 0.5) + x

    def forward(self, images):
        self.calls += 1
        return super().forward(images).tanh()


def test_a_solve_that_diverges_in_a_replay_still_warns(command, simulated, replays):
    words = (f"--model.class_path={__name__}.Diverging", *OWN[1:], "--trainer.max_steps=4", ON)
    with warnings.catch_warnings(record=True) as caught, pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("always")
        patch.setattr(Evaluator, "update", without_solving(Evaluator.update))
        said = command(*words).err + "".join(str(each.message) for each in caught)
    assert all(replays) and "the solve diverged" in said


def without_solving(update):
    """Validation would give the warning too, so it gets a model with no layer."""
    plain = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten())
    return lambda evaluator, _, batch: update(evaluator, plain, batch)


def test_check_times_it(command, here):
    words = ("check", "-c", "tiny.yaml", *GPU, *SHORT, "--deq.warmup_steps=0", ON, "--json")
    report = json.loads(command(*words).out)
    assert {check["name"]: check["status"] for check in report["checks"]}["graph"] == "ok"
    assert [row["images_a_second"] > 0 for row in report["timings"] if row["cuda_graph"]] == [True]


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.utils.parametrizations.weight_norm(nn.Linear(6, 6))
        self.dropout = nn.Dropout(0.3)

    def forward(self, z, x):
        return self.dropout(self.linear(z).tanh()) / 2 + x


@pytest.mark.parametrize("backward", [deq.SHINE(), deq.Implicit(), deq.Phantom(), deq.Unrolled()])
def test_torchs_own_helper_captures_a_layer(backward):
    layer = deq.DEQ(Cell(), deq.Broyden(max_steps=5, tol=0), backward).cuda()
    example = torch.randn(4, 6, device="cuda", requires_grad=True)
    graphed = torch.cuda.make_graphed_callables(copy.deepcopy(layer), (example,))
    for seed in range(3):  # Each has other inputs and another dropout mask.
        x, results = torch.randn(4, 6, device="cuda", requires_grad=True), []
        for each in (layer, graphed):
            torch.cuda.manual_seed(seed)
            z = each(x)
            results.append((z, torch.autograd.grad(z.square().sum(), (x, *each.parameters()))))
        assert_close(*results)


def test_a_tolerance_in_a_capture_is_refused(simulated):
    x = torch.ones(2, 3, device="cuda")
    with pytest.raises(ValueError, match="tol=0"), torch.cuda.graph(torch.cuda.CUDAGraph()):
        deq.DEQ(lambda z, x: z / 2 + x)(x)
