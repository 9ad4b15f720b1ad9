"""What earlier releases promised. `python -m tests.test_compatibility` prints today's interface."""

import enum
import inspect
import pickle
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close

import deq
import deq.models
import deq.training
from deq.checkpoint.format import read_checkpoint
from deq.cli.arguments import parse_arguments
from deq.cli.main import COMMANDS, parser_for
from deq.config.keys import KEYS
from deq.config.recipes import recipes
from deq.config.schema import Config, flatten
from deq.models import Preprocess, Trained, load_checkpoint
from deq.training.folder import make_folder
from tests.runs import make_scenes, read_log

DATA = Path(__file__).parent / "data"
STOPPED_QUICK = (
    "--model.channels=[4,4] --model.head_channels=[2,2] --model.final_channels=8 --model.groups=2 "
    "--model.stem_channels=4 --data.root=images --data.image_size=16 --data.batch_size=8 "
    "--trainer.max_steps=4 --trainer.precision=32-true --trainer.accelerator=cpu --run.name=a "
    "--trainer.log_every_n_steps=1"
)


def signature(name, function):
    """A line for each parameter, so that adding one changes no other."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else place
        if parameter.name != "_for_losses":  # private, unlike older names with an underscore
            yield f"{name} {place}: {parameter.replace(annotation=parameter.empty)}"


def is_lightning_hook(name):
    """Lightning calls these, and it decides their signatures."""

    return name.startswith(("on_", "configure_")) or (
        name.endswith("_step") and hasattr(pl.LightningModule, name)
    )


def interface():
    for module in (deq, deq.bilevel, deq.models, deq.training):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if isinstance(value, enum.EnumType):
                yield from (f"{name}.{member.name}: {member.value}" for member in value)
                continue
            if inspect.isfunction(value) or inspect.isfunction(getattr(value, "__init__", None)):
                yield from signature(name, value)
            for member, item in vars(value).items() if inspect.isclass(value) else ():
                solver_detail = issubclass(value, deq.Solver | deq.Backward) and value not in (
                    deq.Solver,
                    deq.Backward,
                )
                if member[0] != "_" and not solver_detail and not is_lightning_hook(member):
                    yield f"{name}.{member}"
                    yield from (
                        signature(f"{name}.{member}", item) if inspect.isfunction(item) else ()
                    )
    yield from (f"key {key}: {default}" for key, default in flatten(Config().to_dict()).items())
    yield from (f"key {key}" for key in KEYS if key not in flatten(Config().to_dict()))
    yield from (f"recipe {name}" for name in recipes())
    for name in COMMANDS:
        for action in parser_for(name)._actions:
            yield from (
                f"deq-train {name} {flag}" for flag in action.option_strings or [action.dest]
            )


def test_the_public_interface_is_the_pinned_one():
    pinned, now = set((DATA / "api.txt").read_text().splitlines()), set(interface())
    assert not pinned - now, "programs written against a release must keep working"
    assert not now - pinned, "add what is newly public to tests/data/api.txt"


def test_a_checkpoint_of_format_1_gives_its_outputs():
    expected = torch.load(DATA / "format1_expected.pt")
    for ema, key in [(True, "logits"), (False, "raw_logits")]:
        model, transform, names = load_checkpoint(DATA / "format1.ckpt", ema=ema)
        assert_close(
            model(transform.normalize(expected["images"])), expected[key], atol=1e-4, rtol=0
        )
    assert names == list("0123456789")


@pytest.mark.parametrize("name", ["deq_4be3f7a", "mdeq_4be3f7a", "warming_mdeq_c19afe5"])
def test_a_module_pickled_by_an_earlier_release_gives_its_results(name):
    saved = torch.load(DATA / f"pickled_{name}.pt", weights_only=False)
    x = saved["input"].requires_grad_()
    output = saved["module"](x)
    assert_close(output, saved["output"], atol=1e-4, rtol=0)
    (gradient,) = torch.autograd.grad(output.square().sum(), x)
    assert (gradient - saved["gradient"]).norm() < 1e-2 * saved["gradient"].norm()


def test_a_transform_pickled_by_the_first_release_loads():
    trained = pickle.loads((DATA / "pickled_trained_4be3f7a.pkl").read_bytes())
    assert type(trained) is Trained and trained.transform == Preprocess(8, 1.0, (0.5,), (0.25,))


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("", "digits-job77-3d0f8be1"),
        ("--model.channels_last=false", "digits-job77-3d0f8be1"),
        (
            "-c cifar10_large -s Anderson(memory=3) -b Implicit --data.root=images --seed=3",
            "cifar10_large-job77-c384ccf4",
        ),
    ],
)
def test_a_slurm_job_finds_the_folder_that_the_first_release_gave_it(
    here, monkeypatch, words, name
):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    config, recipe, _ = parse_arguments(words.split())
    assert make_folder(config, recipe).name == name


@pytest.mark.parametrize("words", [[], ["--model.channels_last=false"]])
def test_a_run_of_format_1_resumes_from_its_config(tmp_path, capsys, words):
    from deq.training.cli import main

    (tmp_path / "old").mkdir()
    (tmp_path / "old/last.ckpt").write_bytes((DATA / "format1.ckpt").read_bytes())
    run = [f"--run.root={tmp_path}", "--run.name=old"]
    assert main(["-c", str(DATA / "format1.yaml"), *run, *words]) == 0
    assert "at step 40 of 44" in capsys.readouterr().err
    assert torch.load(tmp_path / "old/last.ckpt")["training"]["progress"]["step"] == 44


def test_a_run_that_was_stopped_in_its_warm_up_goes_on_as_it_would_have(here, train):
    (here / "runs/a").mkdir(parents=True)
    (here / "runs/a/last.ckpt").write_bytes((DATA / "stopped_in_warm_up_c19afe5.ckpt").read_bytes())
    methods = ("-s", "Picard(max_steps=2,tol=0)", "-b", "JacobianFree")
    assert "at step 1 of 8" in train("--model.dropout=0", "--optim.ema_decay=0.9", *methods).err
    losses = [float(row["train/loss"]) for row in read_log(here / "runs/a") if row["lr"]]
    assert losses[:3] == pytest.approx([1.038828, 1.182838, 0.934072], rel=2e-3)  # by c19afe5


@pytest.mark.parametrize("config", ["cifar10_quick", "mine.yaml", recipes()["cifar10_quick"]])
def test_a_stopped_run_of_a_revised_recipe_goes_on_as_it_would_have(here, command, config):
    (here / "mine.yaml").write_text("base: cifar10_quick")
    (here / "runs/a").mkdir(parents=True)
    (here / "runs/a/last.ckpt").write_bytes((DATA / "stopped_quick_c19afe5.ckpt").read_bytes())
    words = ("-c", config, *STOPPED_QUICK.split())
    assert "at step 1 of 4" in command(*words, "--run.max_minutes=1e-9").err
    assert "at step 2 of 4" in command(*words).err
    losses = [float(row["train/loss"]) for row in read_log(here / "runs/a") if row["lr"]]
    assert losses == pytest.approx([1.007788, 1.265619, 1.098361], rel=5e-3)  # by c19afe5


@pytest.mark.parametrize(
    ("recipe", "flags", "suffix"),
    [
        ("cifar10_strong", "--model.channels=[32,64]", "_v1"),
        ("cifar10_quick", "--model.head_channels=[8,16]", "_v1"),
        ("cifar10_quick", "--model.channels=[16,32]", "_v1"),
        ("cifar10_quick", "--model.channels=[16,32] --model.head_width=8", ""),
        ("cifar10_quick", "--optim.lr=0.01", ""),
    ],
)
def test_settings_for_the_two_scales_of_a_revised_recipe_keep_their_meaning(recipe, flags, suffix):
    config = parse_arguments(["-c", recipe, *flags.split()])[0]
    assert bool(config.model.head_channels) == bool(suffix)
    assert config == parse_arguments(["-c", recipe + suffix, *flags.split()])[0]


def test_format_1_is_migrated_with_nothing_lost():
    old, new = torch.load(DATA / "format1.ckpt"), read_checkpoint(DATA / "format1.ckpt")
    assert (old["version"], new["version"], new["config"]["data"]["labels"]) == (1, 2, "classes")
    assert flatten(old["config"]).items() <= flatten(new["config"]).items()
    assert old["training"]["progress"] == new["training"]["progress"]
    assert_close([new[key] for key in ("state_dict", "ema")], [old["state_dict"], old["ema"]])
    assert_close(new["training"]["optimizer"]["state"], old["training"]["optimizer"]["state"])


def test_a_segmenter_of_format_2_gives_its_outputs_and_resumes(here, command):
    expected = torch.load(DATA / "format2_expected.pt")
    model = load_checkpoint(DATA / "format2.ckpt").model
    with torch.no_grad():
        assert_close(model(expected["images"]), expected["logits"], atol=1e-4, rtol=0)
    make_scenes(here / "scenes")
    (here / "runs/old").mkdir(parents=True)
    (here / "runs/old/last.ckpt").write_bytes((DATA / "format2.ckpt").read_bytes())
    assert "at step 6 of 8" in command("-c", DATA / "format2.yaml").err


if __name__ == "__main__":
    print("\n".join(interface()))
