"""The manual's code runs, and its commands and configs are valid."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from PIL import Image

import deq
import deq.models
import deq.training
from deq.cli.arguments import parse_arguments
from deq.cli.main import parser_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def trained_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs/first").mkdir(parents=True)
    shutil.copy(ROOT / "tests/data/format1.ckpt", "runs/first/last.ckpt")
    Image.new("RGB", (20, 30), "red").save("photo.png")


@pages_with("python")
def test_code_blocks(page):
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": __name__})


@pages_with("bash")
def test_commands_parse(page):
    text = "".join(blocks(page, "bash"))
    # An image's entry point is `deq-train`, so the words after its name are arguments too.
    programs = r"deq-train|train\.py|train\.sbatch|docker run .* shine-deq"
    calls = re.findall(rf"(?:{programs})( .*|$)", text, re.MULTILINE)
    scripts = re.findall(r"(?:benchmarks|examples|docker)/[\w.]+|(?<= )\w+\.py\b", text)
    assert calls or scripts, "this page's commands are of a kind that the test doesn't know"
    for call in calls:
        words = shlex.split(call, comments=True)
        if words and not words[0].startswith("-"):
            parser_for(words[0]).parse_intermixed_args(words[1:])
        else:
            parse_arguments(words)
    assert [script for script in scripts if not (ROOT / script).exists()] == []


def test_configs_and_the_papers_rows_parse():
    page = ROOT / "docs/training.md"
    for name in ("configs", "own-models"):
        Path(f"{name}.yaml").write_text(blocks(ROOT / f"docs/{name}.md", "yaml")[0])
    assert parse_arguments(["-c", "configs.yaml"])[0].model.downsamples == 1
    assert parse_arguments(["-c", "own-models.yaml"])[0].model.init_args == {"width": 64}
    rows = re.findall(r"\| `(-[sb] .*?)` \|", page.read_text())
    configs = [parse_arguments(["-c", "imagenet_small", *shlex.split(row)])[0] for row in rows]
    assert len({(config.solver, config.backward) for config in configs}) == 8


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: (\S+)", (ROOT / "docs/api.md").read_text()))
    modules = (deq, deq.bilevel, deq.models, deq.training)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - listed == {"deq.bilevel"}
