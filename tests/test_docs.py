"""The manual's code runs, and its commands and configs are valid."""

import ast
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

import deq
import deq.models
import deq.training
from deq.cli.arguments import parse_arguments
from deq.cli.main import main, parser_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    slow = {"tutorial.md": pytest.mark.slow}  # It trains three models.
    cases = [pytest.param(page, id=page.name, marks=slow.get(page.name, ())) for page in pages]
    return pytest.mark.parametrize("page", cases)


@pytest.fixture(autouse=True)
def trained_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs/first").mkdir(parents=True)
    shutil.copy(ROOT / "tests/data/format1.ckpt", "runs/first/last.ckpt")
    Path("examples").symlink_to(ROOT / "examples")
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
            args, others = parser_for(words[0]).parse_known_intermixed_args(words[1:])
            assert "settings" in args or not others
            parse_arguments(others)
        else:
            parse_arguments(words)
    assert [script for script in scripts if not (ROOT / script).exists()] == []


def test_configs_and_sweeps_parse():
    for name in ("configs", "own-models", "comparing"):
        Path(f"{name}.yaml").write_text(blocks(ROOT / f"docs/{name}.md", "yaml")[0])
    assert parse_arguments(["-c", "configs.yaml"])[0].model.downsamples == 1
    assert parse_arguments(["-c", "own-models.yaml"])[0].model.init_args == {"width": 64}
    assert main(["sweep", "comparing.yaml", "--list"]) == 0


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: (\S+)", (ROOT / "docs/api.md").read_text()))
    modules = (deq, deq.bilevel, deq.models, deq.training)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - listed == {"deq.bilevel"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    for page in PAGES:
        prose = re.sub(r"(?s)```.*?```", "", page.read_text())
        for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", prose):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            assert not anchor or anchor in anchors(path), f"{page.name} links to {target}#{anchor}"


def test_every_warning_has_its_entry_and_every_entry_a_warning():
    named = set()
    for file in set(ROOT.glob("deq/**/*.py")) - {ROOT / "deq/_core/advice.py"}:
        for call in (n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.Call)):
            name = ast.unparse(call.func)
            assert not name.endswith((".warn", ".warning")), f"{file} warns with no entry"
            if name in ("advice", "log_warning"):
                named.add(call.args[1].value)
    sections = {
        "warnings",
        "from-a-solve",
        "from-deqmodule",
        "from-the-training-command",
        "from-data",
    }
    assert named == anchors(ROOT / "docs/warnings.md") - sections
    with pytest.warns(RuntimeWarning, match=r"docs/warnings\.md#the-function-is-nan$"):
        deq.fixed_point(lambda z: z / z.norm(), torch.zeros(1, 2))


def test_the_page_of_config_keys_is_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts/config_keys.py"))
    assert script["PAGE"].read_text() == script["render"](), "run scripts/config_keys.py"
