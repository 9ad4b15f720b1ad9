"""Write docs/config-keys.md from the schema: `python scripts/config_keys.py`."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

import yaml

from deq.config.keys import KEYS
from deq.config.schema import SECTIONS, Config, flatten
from deq.config.values import help_texts

PAGE = Path(__file__).parents[1] / "docs/config-keys.md"
INTRODUCTION = """\
# Config keys

<!-- Written by scripts/config_keys.py. Edit the docstrings of the schema instead. -->

These are all the keys of a [config](configs.md). Each is also a flag, as in `--optim.lr 0.01`. The
defaults apply where neither your file nor its recipe sets a key. `deq-train -c RECIPE --help` shows
a recipe's values.
"""


def row(key: str, default: Any, meaning: str) -> str:
    text = yaml.safe_dump(default, default_flow_style=True, width=1000).removesuffix("...\n")
    meaning = " ".join(meaning.replace("%%", "%").split())
    return f"| `{key}` | `{text.strip()}` | {meaning} |"


def render() -> str:
    defaults, meanings, lines = flatten(Config().to_dict()), help_texts(), [INTRODUCTION]
    for section in ("", *SECTIONS):
        lines.append(f"## {section or 'Top level'}\n")
        if section not in ("", "task"):
            lines.append(inspect.cleandoc(SECTIONS[section].__doc__ or "").splitlines()[0] + "\n")
        lines += ["| key | default | meaning |", "|---|---|---|"]
        keys = [key for key in KEYS if key.rpartition(".")[0] == section]
        lines += [*(row(key, defaults.get(key), meanings[key]) for key in keys), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
