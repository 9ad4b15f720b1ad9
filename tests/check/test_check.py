"""`deq-train check`: it passes on a sound machine, and each of its checks can fail."""

import gc
import json
import signal
import sys

import pytest
import torch

import deq
from deq.check import gradients, steps, suite, tuning  # noqa: F401  Loaded before any patch.
from deq.check.steps import Speed
from deq.training import run_state
from deq.training.plan import Plan
from deq.training.run_module import RunModule
from tests.runs import parse_config

GPU = ("--trainer.accelerator=cuda", "--trainer.devices=1", "--trainer.precision=auto")


@pytest.fixture
def check(command):
    def run(*words, code=0):
        report = json.loads(command("check", "-c", "tiny.yaml", "--json", *words, code=code).out)
        assert report["ok"] == (code == 0)
        failed = [each for each in report["checks"] if each["status"] == "failed"]
        assert all(each["advice"] for each in failed)
        report["failed"] = {each["name"]: f"{each['detail']}. {each['advice']}" for each in failed}
        return report

    return run


@pytest.fixture
def clock(monkeypatch):
    """Replaces the timed steps by `clock.seconds(config)`, for a test of what is made of them."""

    def time_steps(config, *_):
        return Speed(time_steps.seconds(config) / 4, time_steps.seconds(config), 4.0)

    time_steps.seconds = lambda config: 1.0
    monkeypatch.setattr(steps, "time_steps", time_steps)
    monkeypatch.setattr(tuning, "time_steps", time_steps)
    return time_steps


def test_a_sound_machine_passes_and_is_left_as_it_was(command, here, monkeypatch):
    monkeypatch.setattr("deq.check.tuning.has_bf16", lambda _: False)
    before = set(here.rglob("*"))
    words = ["-c", "tiny.yaml", "--run.root=new/runs", "--data.root=missing", "--images=800"]
    lines = command("check", *words).out.splitlines()
    assert set(here.rglob("*")) == before and lines[-1] == "All checks passed."
    assert [line.split()[1] for line in lines if line.startswith("ok ")] == [
        *("device", "gradients", "training", "folder", "resume")
    ]
    (flags,) = (line.split()[3:] for line in lines if line.startswith("Flags to use:"))
    assert parse_config(*flags).data.device_batch_size == 8


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [(), ("-c", "camvid_cpu", "--data.image_size=32"), ("-c", "cifar10_quick")],
    ids=["default", "masks", "short training"],
)
def test_recipes_need_no_data(command, words):
    assert "samples a second" in command("check", *words, "--data.batch_size=4").out


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "chosen"), [(0.5, "false"), (0.98, "true"), (2, "true")])
def test_another_setting_is_recommended_if_it_is_clearly_faster(check, clock, seconds, chosen):
    clock.seconds = lambda config: 1.0 if config.model.channels_last else seconds
    report = check("--images=800", "--trainer.limit_train_batches=null", "--deq.warmup_steps=40")
    assert f"--model.channels_last={chosen}" in report["flags"]
    # Two epochs of 100 steps, of which 40 take a quarter of the time.
    total = (160 + 40 / 4) * (seconds if chosen == "false" else 1)
    assert report["estimate"]["hours"] == pytest.approx(total / 3600)
    assert report["estimate"]["images_a_second"] == pytest.approx(1600 / total)


def test_a_gpu_that_torch_cannot_drive_fails(check, monkeypatch):
    fakes = {"is_available": True, "device_count": 1, "get_arch_list": ["sm_75", "sm_80"]}
    fakes |= {"get_device_name": "V100", "get_device_capability": (7, 0)}
    for name, value in fakes.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    failure = check("--trainer.accelerator=auto", code=1)["failed"]["device"]
    assert "no kernels for the V100" in failure and "CUDA 12.6" in failure


def test_a_job_whose_gpu_is_not_seen_fails(check, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "4")
    assert "--nv" in check("--trainer.accelerator=auto", code=1)["failed"]["device"]


def test_a_device_that_miscounts_fails(check, monkeypatch):
    monkeypatch.setattr(torch.nn.functional, "conv2d", lambda *_: torch.zeros(1))
    assert "faulty" in check(code=1)["failed"]["device"]


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.02, torch.nan])
def test_a_wrong_gradient_fails(check, clock, monkeypatch, factor):
    original = deq.SHINE.adjoint

    def adjoint(method, v, system):
        return original(method, v, system) * (factor if v.dtype == torch.float32 else 1)

    monkeypatch.setattr(deq.SHINE, "adjoint", adjoint)
    assert "SHINE" in check(code=1)["failed"]["gradients"]


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["warm-up", "equilibrium"])
def test_a_step_that_is_not_finite_fails(check, monkeypatch, phase):
    original = RunModule.training_step

    def step(self, *args):
        return original(self, *args) * (torch.nan if self.warming_up == (phase == "warm-up") else 1)

    monkeypatch.setattr(RunModule, "training_step", step)
    assert "not finite" in check(code=1)["failed"]["training"]


@pytest.mark.slow
def test_if_only_the_recipes_precision_fails_the_advice_is_the_flags(check, monkeypatch):
    original = RunModule.training_step

    def step(self, *args):
        return original(self, *args) * (torch.nan if self.trainer.precision == "16-mixed" else 1)

    monkeypatch.setattr(RunModule, "training_step", step)
    report = check("--trainer.precision=16-mixed", code=1)
    assert "train with the flags below" in report["failed"]["training"]
    assert "--trainer.precision=16-mixed" not in report["flags"]


@pytest.mark.slow
@pytest.mark.parametrize("place", [(RunModule, "training_step"), (gradients, "compare")], ids=str)
def test_a_signal_ends_it_and_leaves_nothing(command, here, monkeypatch, place):
    original = getattr(*place)

    def signalled(*args):
        signal.raise_signal(signal.SIGTERM)
        return original(*args)

    monkeypatch.setattr(*place, signalled)
    monkeypatch.setattr("tempfile.tempdir", str(here))
    assert command("check", "-c", "tiny.yaml", code=143).out == ""
    assert not list(here.glob("deq-*"))


@pytest.mark.slow
def test_the_flags_give_the_batch_that_was_timed(check, clock):
    words = ["--data.batch_size=13", "--data.device_batch_size=4"]
    plan = Plan(parse_config("-c", "tiny.yaml", *words, *(flags := check(*words)["flags"])), 1000)
    assert f"--data.batch_size={plan.batch}" in flags
    assert f"--data.device_batch_size={plan.device_batch}" in flags


@pytest.mark.slow
def test_a_missing_client_fails(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "pip install wandb" in check("--wandb", code=1)["failed"]["training"]


@pytest.mark.slow
def test_a_missing_compiler_fails_only_the_compiled_trial(check, monkeypatch):
    def compile(*_, **__):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch.nn.Module, "compile", compile)
    report = check("--deq.compile=true", code=1)
    assert list(report["failed"]) == ["compile"] and "--deq.compile=false" in report["flags"]


@pytest.mark.slow
def test_a_root_that_cannot_be_written_fails(check, clock):
    assert "--run.root" in check("--run.root=tiny.yaml/runs", code=1)["failed"]["folder"]


@pytest.mark.slow
def test_a_run_that_starts_again_instead_of_resuming_fails(check, clock, monkeypatch):
    monkeypatch.setattr(run_state, "resume", lambda *_: None)
    assert "did not go on" in check(code=1)["failed"]["resume"]


@pytest.mark.parametrize(
    ("word", "message"), [("--data.rot=a", "did you mean --data.root"), ("--images=0", "--images")]
)
def test_a_bad_flag_is_named(command, word, message):
    assert message in command("check", word, code=1).err


@pytest.mark.cuda
def test_a_gpu_passes_in_each_precision_that_it_has(check):
    report, is_v100 = check(*GPU), torch.cuda.get_device_capability() < (8, 0)
    assert torch.cuda.get_device_name() in report["machine"]["device"]
    assert report["machine"]["precision"] == ("16-mixed" if is_v100 else "bf16-mixed")
    assert len(report["gradient_errors"]) == (2 if is_v100 else 3)
    assert [row["failure"] for row in report["timings"]] == [None] * (4 if is_v100 else 6)


@pytest.mark.cuda
def test_the_batch_that_is_found_fits_and_the_next_does_not(check, train, simulated, monkeypatch):
    monkeypatch.setattr(gradients, "compare", lambda *_: "")
    monkeypatch.setattr("deq.check.tuning.precisions", lambda *_: ["32-true"])
    words = (*GPU, "--trainer.precision=32-true", "--data.image_size=32", "--data.batch_size=16")

    def peak(size):
        gc.collect()  # What earlier runs have left on the device would count too.
        torch.cuda.reset_peak_memory_stats()
        train(*words, f"--data.device_batch_size={size}", name=size)
        return torch.cuda.max_memory_allocated()

    try:
        with monkeypatch.context() as patch:
            patch.setattr(simulated.properties, "total_memory", (peak(4) + peak(8)) / 2 / 0.9)
            report = check(*words, code=1)
            assert "16 samples don't fit on the device at once, but 4 do" in str(report["failed"])
            assert "--data.device_batch_size=4" in report["flags"]
            check(*words, *report["flags"])
            patch.setattr(simulated.properties, "total_memory", 10_000)
            assert "not even 1" in check(*words, code=1)["failed"]["training"]
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
