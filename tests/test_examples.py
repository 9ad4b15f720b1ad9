"""Each example runs offline, and shows what it claims."""

import importlib
import itertools
import lzma
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import dump_svmlight_file

pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    monkeypatch.chdir(tmp_path)
    return lambda name, **options: importlib.import_module(name).main(**options)


@pytest.mark.parametrize(
    ("name", "least"), [("classifier", 0.94), ("transformer", 0.8), ("graph", 0.99)]
)
def test_accuracy(run, name, least):
    assert run(name) > least


def test_contractive_models(run):
    assert min(run("contractive").values()) > 0.85


def test_inpainting_learns_with_the_exact_gradient(run, monkeypatch):
    ticks = itertools.count()  # A clock by steps, so that the machine's speed doesn't matter.
    monkeypatch.setattr("inpainting.perf_counter", lambda: next(ticks))
    (curve,) = run("inpainting", seconds=20, seeds=1, looks=1)["exact"]
    assert curve[-1] > curve[0] + 0.5 and Path("plots/inpainting.png").exists()


def test_forces(run):
    assert run("forces") < 0.05


def test_own_solver(run):
    found = run("own_solver")
    assert found["Momentum steps"] < found["Picard steps"] / 2
    assert found["gradient"] == pytest.approx((1 - 0.9**60) / 0.1, rel=1e-5)


def test_logistic_regression(run):
    losses = run("logistic_regression")
    for method in ("HOAG with CG", "SHINE", "qNBO"):
        assert (
            losses["HOAG, a penalty for each feature"]
            < losses[method]
            < 1.02 * losses["grid search"]
        )
    assert Path("plots/logistic_regression.png").exists()


def test_logistic_regression_on_an_svmlight_file(run):
    random = np.random.default_rng(0)
    x = random.normal(size=(150, 10)) * (random.random((150, 10)) < 0.5)
    dump_svmlight_file(x, np.sign(x.sum(1) + random.normal(size=150)), "data.svm")
    losses = run("logistic_regression", svmlight="data.svm")
    assert losses["HOAG with CG"] < 1.02 * losses["grid search"] < 0.6


def test_hyper_cleaning(run):
    found = run("hyper_cleaning")
    assert found["accuracy after"] > found["accuracy before"] + 0.03
    assert found["F1 of finding the wrong labels"] > 0.85


def test_few_shot(run):
    scores = run("few_shot")
    assert scores[-1] > scores[0] + 0.15


def test_fast_methods_have_a_burn_in_and_sobolev_has_none(run):
    errors = run("curse_of_unrolling")
    peaks = {name: max(values) for name, values in errors.items()}
    assert min(peaks["descent, step 2/(ℓ+L)"], peaks["Chebyshev"]) > 1.3
    assert max(peaks["descent, step 1/L"], peaks["Sobolev"]) < 1.01
    assert errors["Sobolev"][-1] < errors["descent, step 1/L"][-1] / 100


def test_parity_is_learned_on_short_strings_and_holds_on_long_ones(run):
    found = run("parity")
    assert found[256][0] >= 0.99 and Path("plots/parity.png").exists()
    assert found[256][1].min() > found[16][1].max() and len(found[256][1].unique()) > 1


@pytest.mark.parametrize("training", [False, True])
def test_the_language_model_is_causal(run, training):
    model = importlib.import_module("language_model").Model(20).train(training)
    model.deq.train_steps = 2
    first = torch.randint(20, (4, 30))
    second = torch.cat([first[:, :15], torch.randint(20, (4, 15))], 1)
    change = (model(first) - model(second)).abs().amax((0, 2))
    assert change[:15].max() == 0 < change[15:].min()


def test_the_language_model_reads_text_as_it_is_saved(run):
    read = importlib.import_module("language_model").read
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252"):
        Path("text.txt").write_bytes("Blå øl\r\n".encode(encoding))
        assert read("text.txt") == "Blå øl\n"
    Path("text.xz").write_bytes(lzma.compress(b"text"))
    for name, message in (("text.xz", "unpack it"), ("absent", "not a file")):
        with pytest.raises(SystemExit, match=message):
            read(name)


def test_the_language_model_learns_a_text(run, capsys):
    Path("text.txt").write_text("Blå hav, ål.\n" * 300, encoding="utf-8")
    # Guessing among these 10 characters would take 3.3 bits.
    assert run("language_model", file="text.txt", minutes=0.4) < 2.5
    assert "å" in capsys.readouterr().out
