"""From a command line and its recipe to a `Config`."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from deq.cli.settings import resolve
from deq.config.keys import INIT_ARGS, KEYS, check_keys, dotted
from deq.config.recipes import recipes
from deq.config.schema import SECTIONS, Config, flatten
from deq.config.values import TEXT_KEYS, help_texts, normalize
from deq.config.yaml_files import parse_yaml
from deq.options import parse, short_repr

_INTRODUCTION = """\
usage: deq-train [--config RECIPE] [--solver SOLVER] [--backward METHOD] [--KEY VALUE ...]
       deq-train {{check,preview,validate,predict,diagnose,convert,export,compare,sweep}} --help

Train a multiscale deep equilibrium model. With no arguments, a small one on digits.

  deq-train --config cifar10_cpu --data.root my/images --run.name first
  deq-train --solver 'Anderson(memory=4)' --backward 'SHINE(refine=2)'

  -c, --config    A YAML file with the keys below, or a recipe. Several merge in order.
{recipes}
  -s, --solver    Broyden, AdjointBroyden, Anderson, Picard or Reversible, spelled as in Python.
                  It keeps the recipe's max_steps and tol unless it states its own.
                  Now: {solver}
  -b, --backward  SHINE, JacobianFree, Implicit, Phantom or Unrolled. Now: {backward}
  --seed          For the weights, the data order and dropout. Now: {seed}
  --finetune      Short for --run.finetune.
  --wandb, --mlflow
                  Short for --run.wandb and --run.mlflow. The name after them is optional.
  --print_config  Print the settings as YAML and exit."""
_ALIASES = {"-c": "--config", "-h": "--help", "-s": "--solver", "-b": "--backward"}
_ALIASES |= {f"--{name}": f"--run.{name}" for name in ("finetune", "wandb", "mlflow")}
_WHEN_BARE = {"run.wandb": "true", "run.mlflow": "true"}


@dataclass
class _CommandLine:
    configs: list[str] = field(default_factory=list)
    flags: dict[str, Any] = field(default_factory=dict)
    switches: set[str] = field(default_factory=set)


def _split(argv: Sequence[str]) -> _CommandLine:
    line, words = _CommandLine(), list(argv)
    while words:
        word = words.pop(0)
        if word.startswith("-c") and word[2:3] not in ("", "="):  # as in -cdigits
            word = f"-c={word[2:]}"
        flag, equals, text = word.partition("=")
        flag = _ALIASES.get(flag, flag)
        if not flag.startswith("--"):
            raise ValueError(f"unexpected argument {word}; write settings as --KEY VALUE")
        if (key := flag[2:]) in ("help", "print_config"):
            line.switches.add(key)
            continue
        if key != "config":
            check_keys([key], "--")
        if not equals:
            if words and not (words[0].startswith("--") or words[0].partition("=")[0] in _ALIASES):
                text = words.pop(0)
            elif (text := _WHEN_BARE.get(key, "")) == "":
                raise ValueError(f"{flag} needs a value")
        if key == "config":
            line.configs.append(text)
        elif key in TEXT_KEYS:
            line.flags[key] = None if text == "null" else normalize(key, text)
        elif key in INIT_ARGS:
            line.flags |= dotted({key: parse_yaml(text, flag)}, flag)
        else:
            line.flags[key] = normalize(key, parse_yaml(text, flag))
    return line


def _help(values: dict[str, Any]) -> str:
    indent = " " * 18
    names = textwrap.fill(", ".join(recipes()), 98, initial_indent=indent, subsequent_indent=indent)
    top = {
        key: short_repr(parse(values[key])) if values[key] else "the model's own"
        for key in ("solver", "backward")
    }
    lines = [_INTRODUCTION.format(recipes=names, seed=values["seed"], **top)]
    texts = help_texts()
    for name, section in SECTIONS.items():
        title = "The loss and the metrics." if name == "task" else None
        lines.append(f"\n{title or (section.__doc__ or '').splitlines()[0]}")
        for key in (key for key in KEYS if key.startswith(f"{name}.")):
            shown = "" if values.get(key) in (None, {}) else f" Now: {json.dumps(values[key])}"
            text, flag = f"{texts[key]}{shown}", f"  --{key}".ljust(36)
            lines.append(textwrap.fill(text, 98, initial_indent=flag, subsequent_indent=" " * 36))
    return "\n".join(lines)


def parse_arguments(argv: Sequence[str]) -> tuple[Config, str, str | None]:
    """Return the config, its recipe's name, and text to print instead of training, if any."""
    line = _split(argv)
    config, recipe = resolve(line.configs, line.flags)
    text = None
    if "help" in line.switches:
        text = _help(flatten(config.to_dict()))
    elif "print_config" in line.switches:
        text = config.to_yaml()
    return config, recipe, text
