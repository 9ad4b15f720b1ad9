"""The weights and configs of the official MDEQ code."""

import copy
from pathlib import Path

import pytest
import torch
import yaml
from torch import nn
from torch.testing import assert_close

from deq.checkpoint.official import load_official_weights, read_official_config
from deq.models import MDEQ

DATA = Path(__file__).parents[1] / "data"


def official(stem):
    config = read_official_config(yaml.safe_load(Path(f"{stem}.yaml").read_text()))
    return MDEQ(config.model, config.num_classes).eval(), torch.load(f"{stem}.pth")


@pytest.mark.parametrize("name", ["narrow", "cifar_tiny"])
def test_official_weights_give_the_official_outputs(name, request):
    folder = DATA if name == "narrow" else request.getfixturevalue("reference_data") / "reference"
    model, weights = official(folder / name)
    load_official_weights(model, weights)
    expected = torch.load(folder / f"{name}_expected.pt")
    injection = model.inject(expected["images"])
    state = model.unroll(injection, expected["unrolled_steps"])
    found = {"injection": injection, "state": list(state), "logits": model.classify(state)}
    assert_close(found, {key: expected[key] for key in found}, atol=1e-4, rtol=0)


def test_weights_that_do_not_fit_are_named_and_nothing_loads():
    model, weights = official(DATA / "narrow")
    before = copy.deepcopy(model.state_dict())
    del weights["fullstage.fuse_layers.3.0.net.2.gnorm.bias"]
    weights |= {"classifier.bias": torch.zeros(3), "stray.weight": torch.zeros(1)}
    message = r"missing: fullstage.fuse_layers.3.0.net.2.gnorm.bias; left over: stray.weight; "
    with pytest.raises(
        ValueError, match=message + r"wrong shape: classifier.bias is \(3,\), not \(7,\)"
    ):
        load_official_weights(model, weights)
    assert_close(model.state_dict(), before)


def test_official_options():
    document = yaml.safe_load((DATA / "narrow.yaml").read_text())
    document["MODEL"]["POST_GN_AFFINE"] = False
    config = read_official_config(document | {"DEQ": {"F_THRES": 7, "F_SOLVER": "anderson"}})
    assert (config.forward_steps, config.solver, config.model.post_affine) == (7, "anderson", False)
    document["MODEL"]["EXTRA"]["FULL_STAGE"]["NUM_BLOCKS"] = [2, 1, 1, 1]
    with pytest.raises(ValueError, match=r"NUM_BLOCKS: \[2, 1, 1, 1\] is not supported"):
        read_official_config(document)


@pytest.mark.parametrize("third", [False, True], ids=["SHINE", "locuslab"])
def test_three_downsamplings_mean_what_the_weights_say(third):
    document, weights = (
        yaml.safe_load((DATA / "narrow.yaml").read_text()),
        torch.load(DATA / "narrow.pth"),
    )
    document["MODEL"]["DOWNSAMPLE_TIMES"] = 3
    two = official(DATA / "narrow")[0]
    load_official_weights(two, weights)
    images, width = torch.randn(2, 3, 32, 32), two.config.channels[0]
    extra = nn.Identity()
    if third:
        extra = nn.Sequential(
            nn.Conv2d(width, width, 3, 2, 1, bias=False), nn.BatchNorm2d(width), nn.ReLU()
        )
        extra(torch.randn(2, width, 4, 4))  # so that its statistics aren't the defaults
        for name, module in (("DS3", extra[0]), ("DS3-BN", extra[1])):
            weights |= module.state_dict(prefix=f"downsample.{name}.")
    config = read_official_config(document, weights)
    model = MDEQ(config.model, config.num_classes).eval()
    load_official_weights(model, weights)
    assert_close(model.inject(images), two.stem[2](extra.eval()(two.stem[:2](images))))
