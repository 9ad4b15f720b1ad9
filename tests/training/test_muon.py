"""The batched Muon, against timm's own."""

import copy

import pytest
import torch
from timm.optim import Muon, muon
from torch import nn
from torch.testing import assert_close

from deq.config.schema import OptimConfig
from deq.training import DEQModule
from deq.training.muon import BatchedMuon, batched
from deq.training.optimizers import make_optimizer

SHAPES = [(8, 8), (8, 8), (6, 20), (20, 6), (16, 4, 3, 3), (40, 4, 1, 1), (8, 1, 3, 3), (3, 30)]
SHAPES += [(8,), (), (8, 1, 1, 1), (4, 600), (200, 130), (200, 130), (130, 300)]
DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)]


def twins(device="cpu", **settings):
    ours = [nn.Parameter(torch.randn(shape).to(device)) for shape in SHAPES]
    ours[4].data = ours[4].data.contiguous(memory_format=torch.channels_last)
    settings = {"lr": 0.05, "weight_decay": 0.1, "momentum": 0.8} | settings
    return batched(Muon(ours, **settings), device == "cuda"), Muon(copy.deepcopy(ours), **settings)


def parameters(optimizer):
    return optimizer.param_groups[0]["params"]


def step(*optimizers, without=()):
    for index, same in enumerate(zip(*map(parameters, optimizers))):
        gradient = torch.randn(same[0].shape).to(same[0].device)
        for parameter in same:
            parameter.grad = None if index in without else gradient.clone()
    for optimizer in optimizers:
        optimizer.step()


@pytest.fixture
def float32(monkeypatch):
    """Both orthogonalise in float32, so that rounding can hide no difference."""
    usual = muon.zeropower_via_newtonschulz
    exact = lambda *args, **keywords: usual(*args, **keywords, dtype=torch.float32)  # noqa: E731
    monkeypatch.setattr(muon, "zeropower_via_newtonschulz", exact)
    monkeypatch.setattr("deq.training.muon.has_bf16", lambda _: False)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("settings", [{}, {"nesterov": True}, {"algo": "adamuon"}], ids=str)
def test_it_takes_the_steps_of_timms(float32, device, settings):
    if "algo" in settings and "algo" not in twins()[1].defaults:
        pytest.skip("this timm has no AdaMuon")
    ours, theirs = twins(device, **settings)
    assert type(ours) is BatchedMuon
    for without in ((2, 8), (), (), (0, 9), ()):  # Some parameters get no gradient at times.
        step(ours, theirs, without=without)
        for optimizer in (ours, theirs):
            optimizer.param_groups[0]["lr"] *= 0.8
    # AdaMuon divides by the update's own entries, which magnifies the rounding of the small ones.
    assert_close(
        parameters(ours), parameters(theirs), rtol=0, atol=2e-3 if "algo" in settings else 2e-5
    )
    states = (each.state_dict()["state"] for each in (ours, theirs))
    assert_close(*states, rtol=1e-3, atol=1e-5, check_device=False)


def test_in_bf16_it_differs_from_timms_by_rounding(monkeypatch):
    monkeypatch.setattr("deq.training.muon.has_bf16", lambda _: True)
    ours, theirs = twins(weight_decay=0)
    start = copy.deepcopy(parameters(ours))
    step(ours, theirs)
    for before, a, b in zip(start, parameters(ours), parameters(theirs)):
        assert (a - b).norm() <= 0.1 * (b - before).norm()


def test_each_goes_on_from_the_state_of_the_other(float32):
    ours, theirs = twins(nesterov=True)
    step(ours, theirs)
    saved = [copy.deepcopy(each.state_dict()) for each in (ours, theirs)]
    step(ours, theirs)
    ours.load_state_dict(saved[1])
    theirs.load_state_dict(saved[0])
    step(ours, theirs)
    assert_close(parameters(ours), parameters(theirs), rtol=0, atol=2e-5)


@pytest.mark.parametrize("first", [False, True])
def test_found_inf_makes_a_step_change_nothing(first):
    ours, _ = twins(nesterov=True)
    other = batched(
        Muon(
            copy.deepcopy(parameters(ours)),
            **{k: ours.defaults[k] for k in ("lr", "weight_decay", "momentum", "nesterov")},
        ),
        False,
    )
    if not first:
        step(ours, other)
    for parameter in parameters(ours):
        parameter.grad = torch.full_like(parameter, torch.nan)
    ours.found_inf = torch.ones(())
    ours.step()
    assert_close(parameters(ours), parameters(other), rtol=0, atol=0)
    ours.found_inf = torch.zeros(())
    step(ours, other)
    assert_close(parameters(ours), parameters(other), rtol=0, atol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: make_optimizer(model, OptimConfig(name="muon")),
        lambda model: DEQModule(model, optimizer=Muon).configure_optimizers(),
    ],
)
def test_it_takes_float32_where_bf16_is_emulated(monkeypatch, make):
    monkeypatch.setattr("deq.training.muon.has_bf16", lambda _: False)
    linear = nn.Linear(8, 8, bias=False)
    linear.weight.data.zero_()
    linear.weight.grad = torch.randn(8, 8)
    make(linear).step()
    # Orthogonalising keeps the singular vectors, so this product is symmetric, but for rounding.
    product = linear.weight.T @ linear.weight.grad
    assert (product - product.T).norm() < 1e-4 * product.norm()


def test_a_setting_that_changes_later_is_followed(float32):
    ours, theirs = twins()
    for count in (5, 3, 5):
        ours.param_groups[0]["ns_steps"] = theirs.param_groups[0]["ns_steps"] = count
        step(ours, theirs)
    assert_close(parameters(ours), parameters(theirs), rtol=0, atol=2e-5)


def test_other_settings_keep_timms_own(monkeypatch):
    monkeypatch.setattr("deq.training.muon.has_bf16", lambda _: False)
    monkeypatch.setattr("deq.training.muon.log_warning", lambda text, _: told.append(text))
    told = []
    assert type(twins(ns_steps=3)[0]) is Muon and "slower" in told[0]
