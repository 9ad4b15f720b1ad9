"""From a command line and its recipe to a `Config`."""

from __future__ import annotations

import argparse
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jsonargparse

from deq._core.checks import nearest
from deq._request import check_pairing
from deq.backward.base import Backward
from deq.backward.phantom import Phantom
from deq.checkpoint.format import read_checkpoint
from deq.config.build import backward_of, budget_schedule
from deq.config.recipes import override_solver, read_recipe, recipes
from deq.config.schema import SECTIONS, Config, flatten
from deq.options import parse, short_repr
from deq.solvers.base import Solver

_INTRODUCTION = """\
usage: deq-train [--config RECIPE] [--solver SOLVER] [--backward METHOD] [--KEY VALUE ...]
       deq-train {{validate,predict,diagnose,convert,export}} --help

Train a multiscale deep equilibrium model. With no arguments, a small one on digits.

  deq-train --config cifar10_cpu --data.root my/images --run.name first
  deq-train --solver 'Anderson(memory=4)' --backward 'SHINE(refine=2)'

  -c, --config    A YAML file with the keys below, or a recipe:
{recipes}
  -s, --solver    Broyden, AdjointBroyden, Anderson, Picard or Reversible, spelled as in Python.
                  It keeps the recipe's max_steps and tol unless it states its own.
                  Now: {solver}
  -b, --backward  SHINE, JacobianFree, Implicit, Phantom or Unrolled. Now: {backward}
  --seed          For the weights, the data order and dropout. Now: {seed}
  --finetune      Short for --run.finetune.
  --print_config  Print the settings as YAML and exit."""
_ALIASES = {"-s": "--solver", "-b": "--backward", "--finetune": "--run.finetune"}
_FROM_CHECKPOINT = ("data.image_size", "data.crop_ratio", "data.mean", "data.std", "deq.eval_steps")


def _parser() -> jsonargparse.ArgumentParser:
    parser = jsonargparse.ArgumentParser(exit_on_error=False, add_help=False, default_env=False)
    for name, kind in (("seed", int), ("solver", str), ("backward", str)):
        parser.add_argument(f"--{name}", type=kind, default=getattr(Config, name))
    for name, section in SECTIONS.items():
        parser.add_class_arguments(section, name)
    return parser


def _check_keys(keys: Iterable[str], prefix: str, where: str = "") -> None:
    known = flatten(Config().to_dict())
    for key in keys:
        if key in SECTIONS:
            example = next(name for name in known if name.startswith(f"{key}."))
            raise ValueError(f"{where}{prefix}{key} is a section; set keys like {prefix}{example}")
        if key not in known:
            last = key.rpartition(".")[2]
            choices = [name for name in known if name.rpartition(".")[2] == last]
            guess = nearest(key, choices or [*known, *(["config"] if prefix else ["base"])])
            raise ValueError(f"{where}unknown key {prefix}{key}; did you mean {prefix}{guess}?")


def _help(parser: jsonargparse.ArgumentParser, values: dict[str, Any]) -> str:
    indent = " " * 18
    names = textwrap.fill(", ".join(recipes()), 98, initial_indent=indent, subsequent_indent=indent)
    top = {key: short_repr(parse(values[key])) for key in ("solver", "backward")}
    lines = [_INTRODUCTION.format(recipes=names, seed=values["seed"], **top)]
    texts = {action.dest: action.help for action in parser._actions}
    for name, section in SECTIONS.items():
        lines.append(f"\n{(section.__doc__ or '').splitlines()[0]}")
        for key in (key for key in values if key.startswith(f"{name}.")):
            shown = "" if values[key] is None else f" Now: {json.dumps(values[key])}"
            text, flag = f"{texts[key]}{shown}", f"  --{key}".ljust(36)
            lines.append(textwrap.fill(text, 98, initial_indent=flag, subsequent_indent=" " * 36))
    return "\n".join(lines)


def _typed(parser: jsonargparse.ArgumentParser, base: dict[str, Any], argv: list[str]) -> Config:
    try:
        parsed = parser.parse_args(argv, namespace=parser.parse_object(base)).as_dict()
    except jsonargparse.ArgumentError as error:
        raise ValueError(_one_line(parser, str(error))) from None
    return Config.from_dict({key: parsed[key] for key in Config().to_dict()})


def _one_line(parser: jsonargparse.ArgumentParser, message: str) -> str:
    key = re.search(r'key "([\w.]+)"', message)
    value = re.findall(r"(?:Got|Given) value: (.*)", message)
    if not key or not value:
        return " ".join(message.split())
    action = next(action for action in parser._actions if action.dest == key[1])
    if key[1] == "deq.budget_schedule":
        return "deq.budget_schedule must be rows of [share of the run, low, high], as [[0.9, 1, 4]]"
    kind = getattr(action, "_typehint", None)
    if choices := [str(c) for c in getattr(kind, "__args__", ()) if isinstance(c, str)]:
        return f"{key[1]} cannot be {value[0]}; did you mean {nearest(value[0], choices)}?"
    wanted = kind.__name__ if isinstance(kind, type) else str(kind).replace("typing.", "")
    return f"{key[1]} must be {wanted}, got {value[0]}"


def parse_arguments(argv: Sequence[str]) -> tuple[Config, str, str | None]:
    """Return the config, its recipe's name, and text to print instead of training, if any."""
    first = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    first.add_argument("-c", "--config", default="digits")
    first.add_argument("-h", "--help", action="store_true")
    first.add_argument("--print_config", action="store_true")
    try:
        known, rest = first.parse_known_args(argv)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    rest = [_ALIASES.get(a, a) + b + c for a, b, c in (word.partition("=") for word in rest)]
    given = {word[2:].partition("=")[0] for word in rest if word.startswith("--")}
    _check_keys(sorted(given), "--")
    recipe = flatten(read_recipe(known.config))
    _check_keys(recipe, "", f"{known.config}: ")

    parser = _parser()
    config = _typed(parser, recipe, rest)
    if config.run.finetune is not None:
        saved = Config.from_dict(read_checkpoint(config.run.finetune)["config"])
        source = flatten(saved.to_dict())  # with the defaults of keys that it is too old to have
        kept = [key for key in source if key.startswith("model.") or key in _FROM_CHECKPOINT]
        kept = [key for key in kept if key != "model.channels_last"]  # The weights suit both.
        recipe |= {key: source[key] for key in (*kept, "solver", "deq.warmup_depth")}
        recipe |= {"deq.warmup_steps": 0, "data.num_classes": None}
        config = _typed(parser, recipe, rest)
    if "solver" in given:
        config.solver = repr(override_solver(recipe.get("solver", Config.solver), config.solver))
    if "deq.warmup_steps" in given and "deq.warmup_share" not in given:
        config.deq.warmup_share = 1.0
    config.solver = repr(parse(config.solver, Solver))
    config.backward = repr(parse(config.backward, Backward))
    check_pairing(parse(config.solver), backward_of(config.to_dict()))
    schedule = budget_schedule(config.deq)
    idle = schedule is not None and any(low == 0 for low, _ in schedule.stages.values())
    if idle and not isinstance(parse(config.backward), Phantom):
        raise ValueError(
            "a training budget of 0 steps needs --backward Phantom, which adds steps of its own; "
            "or begin the ranges of deq.train_steps and deq.budget_schedule at 1"
        )

    text = None
    if known.help:
        text = _help(parser, flatten(config.to_dict()))
    elif known.print_config:
        text = config.to_yaml()
    return config, Path(known.config).stem, text
