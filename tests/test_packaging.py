"""The package works when installed away from the checkout."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


def test_ci_pins_the_floor_of_every_dependency():
    lines = (ROOT / ".ci/floor.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for text in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        requirement = Requirement(text)
        (floor,) = (bound.version for bound in requirement.specifier if bound.operator == ">=")
        assert f"{pins[requirement.name]}.".startswith(f"{floor}.")


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command(tmp_path, source):
    def run(*words, **environment):
        options = {"cwd": tmp_path, "env": os.environ | environment, "text": True}
        return subprocess.check_output(words, **options)

    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir=dist", ROOT)
        (requirement,) = tmp_path.glob("dist/*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target=site", requirement)
    site = {"PYTHONPATH": str(tmp_path / "site")}
    code = "import deq, mdeq_configs; print(deq.__file__, mdeq_configs.__file__)"
    assert run(sys.executable, "-c", code, **site).count(site["PYTHONPATH"]) == 2
    assert (tmp_path / "site/deq/py.typed").exists()
    assert "[88, 176, 352, 704]" in run(
        "site/bin/deq-train", "-c", "imagenet_xl", "--print_config", **site
    )
    words = [] if source == "wheel" else ["--trainer.max_steps=2"]  # One whole run is enough.
    assert "Checkpoint: runs/digits-" in run("site/bin/deq-train", *words, **site)
