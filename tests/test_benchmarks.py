"""The benchmarks reach into the package, so each must at least still run."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runs import make_folders

FOLDER = Path(__file__).parents[1] / "benchmarks"
pytestmark = pytest.mark.slow


def run(script, *words):
    done = subprocess.run([sys.executable, FOLDER / script, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_script_imports(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.delitem(sys.modules, "common", raising=False)  # the examples have one too
    try:
        for script in FOLDER.glob("*.py"):
            assert runpy.run_path(str(script))["__doc__"]
    finally:
        sys.modules.pop("common", None)


def test_a_step_beside_torchdeq():
    words = "--batch 2 --size 16 --rounds 1 --no-memory --rows 0 4 13"
    assert run("step.py", *words.split()).count("float32") == 3


def test_torchdeq_trains_in_our_trainer(tmp_path):
    words = f"train {make_folders(tmp_path / 'images')} torchdeq --runs {tmp_path}"
    flags = "--trainer.max_steps=2 --data.batch_size=8"
    assert "held-out images" in run("time_to_accuracy.py", *words.split(), *flags.split())


def test_steps_are_timed_in_turns(tmp_path):
    words = f"time {make_folders(tmp_path / 'images')} quick --runs {tmp_path} --rounds 1"
    assert "| quick |" in run("time_to_accuracy.py", *words.split())


def test_a_batch_of_roots_beside_scipy():
    assert "50 systems" in run("roots.py", "--only=batch", "--count=50", "--rounds=1")


def test_the_errors_of_the_free_gradients():
    assert "| graph |" in run("gradients.py", "--cells=graph", "--steps=2", "--batches=1")


def test_the_count_of_warnings_about_unrolled_gradients():
    assert re.search(r"0 to 0.1 \| 0 of [1-9]", run("unrolling.py", "--cases=5"))


def test_a_preconditioner_on_a_finished_run():
    checkpoint = FOLDER.parent / "tests/data/format1.ckpt"
    assert "| inference |" in run("preconditioner.py", checkpoint, "--batches=1")


def test_the_readers_beside_torchvision():
    assert run("readers.py", "--images=64", "--rounds=1").count("×") == 4


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("recipe", "flags", "operators", "waits"),
    [
        ("cifar10_quick", [], 750, 0),
        ("cifar10_quick", ["--deq.cuda_graph=true"], 200, 0),
        ("cifar10_large", [], 4000, 8),  # Its looks follow its residuals, and so its rounding.
    ],
)
def test_a_step_on_the_simulated_gpu_stays_lean(simulated, recipe, flags, operators, waits):
    row = run("launches.py", f"--recipes={recipe}", *flags).splitlines()[-1]
    found = [float(cell.replace(",", "")) for cell in row.split("|")[2:4]]
    assert 50 < found[0] <= operators and found[1] <= waits
