"""The parts of docker/ that run without a container engine or a cluster."""

import itertools
import os
import re
import runpy
import subprocess
import tomllib
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("flags", "cudnn", "missing"),
    [
        ("sm_70 sm_80", 91002, None),
        ("sm_70 sm_80", 91100, "sm_70"),
        ("sm_75 sm_80", 91002, "sm_70"),
        ("sm_70", 91002, "sm_80"),
    ],
)
def test_the_build_fails_without_an_architecture(monkeypatch, capsys, flags, cudnn, missing):
    monkeypatch.setattr(torch._C, "_cuda_getArchFlags", lambda: flags, raising=False)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.backends.cudnn, "version", lambda: cudnn)
    monkeypatch.setattr("sys.argv", ["check", "sm_70", "sm_80"])
    check = runpy.run_path(ROOT / "docker/check_architectures.py")["main"]
    if missing:
        with pytest.raises(SystemExit, match=f"no kernels for {missing}$"):
            check()
    else:
        check()
        assert "kernels for sm_70, sm_80" in capsys.readouterr().out


def test_the_pins_satisfy_the_package():
    lines = (ROOT / "docker/requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pins.items()}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [texts for name, texts in project["optional-dependencies"].items() if name != "dev"]
    for text in itertools.chain(project["dependencies"], *extras):
        requirement = Requirement(text)
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_both_images_set_the_variables_that_a_cluster_would_leak():
    dockerfile = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "")
    definition = (ROOT / "docker/apptainer.def").read_text()
    settings = [
        dict(word.split("=") for word in " ".join(lines).split())
        for lines in (
            re.findall("^ENV (.*)", dockerfile, re.M),
            re.findall("export (.*)", definition.partition("%environment")[2]),
        )
    ]
    assert settings[0] == settings[1] and {"CC", "CXX", "PYTHONPATH"} <= settings[0].keys()
    assert "USER" not in settings[0]  # torch names its compile cache after it.
    assert re.findall(r"FROM (\S+)", dockerfile) == re.findall(r"From: (\S+)", definition)


@pytest.mark.parametrize("has_home", [False, True])
def test_the_entrypoint_gives_any_uid_a_name_and_a_home(tmp_path, has_home):
    (tmp_path / "deq-train").write_text('#!/bin/sh\nprintf "%s\\n" "$USER" "$HOME" "$@"\n')
    (tmp_path / "deq-train").chmod(0o755)
    given = tmp_path if has_home else tmp_path / "missing"
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": given, "TMPDIR": tmp_path}
    output = subprocess.check_output([ROOT / "docker/entrypoint.sh", "a b"], env=environment)
    user, home, argument = output.decode().splitlines()
    assert (user, argument) == (f"uid{os.getuid()}", "a b")
    assert Path(home).is_dir() and (Path(home) == given) == has_home


def test_the_batch_script_runs_the_image(tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "5"}
    environment |= {"IMAGE": "a.sif", "SLURM_CPUS_PER_TASK": "8"}
    words = ["bash", ROOT / "docker/train.sbatch", "-c", "digits"]
    output = subprocess.check_output(words, env=environment, cwd=tmp_path, text=True)
    assert output.endswith("--cpus-per-task=8 apptainer exec --nv a.sif deq-train -c digits\n")
