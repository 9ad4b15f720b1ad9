"""The recipes, and config files as people write them."""

import pytest
import torch

from deq.config.build import build_model
from deq.config.recipes import recipes
from tests.runs import TINY, parse_config
from tests.tiers import slow

QUICK = ("digits", "cifar10_tiny")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_as_people_save_it(here, encoding):
    text = f"# réglages{TINY}run:\n".replace("0.02", "2e-2").replace("\n", "\r\n")
    (here / "saved.yaml").write_bytes(text.encode(encoding))
    assert parse_config("-c", "saved.yaml") == parse_config("-c", "tiny.yaml")


def test_quoted_numbers_are_numbers(here):
    (here / "quoted.yaml").write_text(
        TINY.replace("size: 8", 'size: "8"').replace("0.02", '"2e-2"')
    )
    assert parse_config("-c", "quoted.yaml") == parse_config("-c", "tiny.yaml")


@pytest.mark.parametrize("name", ["1e3", "007", "no", "a: b", "é #1"])
def test_a_name_stays_text(here, name):
    (here / "saved.yaml").write_text(parse_config("--run.name", name).to_yaml())
    assert parse_config("-c", "saved.yaml").run.name == name


@pytest.mark.parametrize("name", [*QUICK, *slow(*(n for n in recipes() if n not in QUICK))])
def test_every_recipe_builds_and_takes_a_step_on_the_meta_device(name):
    config = parse_config("-c", name, "-s", "Broyden(max_steps=1, tol=0)", "--data.num_classes=4")
    config.data.mean = config.data.mean or (0.5,)
    with torch.device("meta"):
        model = build_model(config.to_dict())
        model(torch.empty(2, model.in_chans, 32, 32)).sum().backward()
    assert all(parameter.grad is not None for parameter in model.parameters())
