"""From values as people write them to a checked `Config`."""

from __future__ import annotations

import dataclasses
import functools
import re
import typing
from typing import Any

import jsonargparse

from deq._core.checks import nearest
from deq.config.components import Component
from deq.config.keys import INIT_ARGS, KEYS
from deq.config.schema import SECTIONS, Config
from deq.config.yaml_files import parse_yaml

_TYPES: dict[str, Any] = typing.get_type_hints(Config) | {
    f"{name}.{key}": kind
    for name, section in SECTIONS.items()
    for key, kind in typing.get_type_hints(section).items()
}
TEXT_KEYS = {"model.class_path", *(key for key in KEYS if _TYPES.get(key) in (str, str | None))}
"""Their values are kept as typed, even where they look like a number or a date."""

_LISTS_OF_CLASSES = ("trainer.logger", "trainer.callbacks")
_AUTOMATIC = ("trainer.devices", "trainer.num_nodes", "data.workers")
_SWITCHES: dict[str, str | None] = dict.fromkeys(("true", "yes", "on"), "shine-deq")
_SWITCHES |= dict.fromkeys(("false", "no", "off", "none"))
_PRECISIONS = {"16": "16-mixed", "fp16": "16-mixed", "bf16": "bf16-mixed", "fp32": "32-true"}
_HELP = {  # For the keys that are in no section's docstring.
    "seed": "Seeds the weights, the order of the data, augmentation and dropout.",
    "solver": "The solver, spelled as in Python, such as Anderson(memory=4).",
    "backward": "The backward method, spelled as in Python, such as SHINE(refine=2).",
    "model.class_path": "Train your own model instead, such as my_models.Net.",
    "model.init_args": "The keyword arguments of model.class_path.",
    "data.class_path": "Train on your own LightningDataModule instead, such as my_data.Puzzles.",
    "data.init_args": "The keyword arguments of data.class_path.",
    "task.class_path": "A deq.training.Task with your own loss and metrics.",
    "task.init_args": "The keyword arguments of task.class_path.",
}


@functools.cache
def _parser() -> jsonargparse.ArgumentParser:
    parser = jsonargparse.ArgumentParser(exit_on_error=False, add_help=False, default_env=False)
    for name in ("seed", "solver", "backward"):
        parser.add_argument(f"--{name}", type=_TYPES[name], default=getattr(Config, name))
    for name, section in SECTIONS.items():
        if section is not Component:
            parser.add_class_arguments(section, name, skip={"class_path", "init_args"})
    return parser


def help_texts() -> dict[str, str]:
    """What each key is for."""
    return {action.dest: action.help or "" for action in _parser()._actions} | _HELP


def normalize(key: str, value: Any) -> Any:
    """Turn the other usual spellings of a value into the schema's."""
    if key in ("run.wandb", "run.mlflow") and isinstance(value, str):
        return _SWITCHES.get(value.lower(), value)
    if key in TEXT_KEYS and key != "run.name" and value == "None":
        return None
    if key in TEXT_KEYS or key.startswith(INIT_ARGS):
        return value
    if key in _LISTS_OF_CLASSES:
        if value is None or isinstance(value, bool):
            # Lightning's `logger: true` means the default loggers, which always run.
            return []
        return value if isinstance(value, list) else [value]
    if isinstance(value, str) and re.fullmatch(r"[-+.\d][\w.+-]*|[Nn]one", value):  # in quotes
        value = None if value.lower() == "none" else parse_yaml(value, key)
    if key == "data.augment":
        return value or "none"
    if key == "trainer.precision":
        return _PRECISIONS.get(str(value), value)
    if key == "trainer.gradient_clip_val" and value == 0:  # as in Lightning
        return None
    if key in _AUTOMATIC and value == "auto":
        return None
    if key in ("trainer.devices", "trainer.max_steps") and value == -1:  # as in Lightning
        return None
    if key.startswith("trainer.limit_") and isinstance(value, float) and value == 1:
        return None  # Lightning's 1.0 is all the batches, and its 1 is one of them.
    if "float" in str(_TYPES[key]):
        return value
    if key in ("deq.correction", "deq.eval_budgets") and isinstance(value, int):
        return [value]
    return _whole(value)


def _whole(value: Any) -> Any:
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def to_config(values: dict[str, Any]) -> Config:
    """Check normalised values by dotted key, and fill in the defaults."""
    values = dict(values)
    model, task, data = (_pop_component(values, name) for name in ("model", "task", "data"))
    # jsonargparse would import a class path, or read text as YAML again, so neither reaches it.
    lists = {key: values.pop(key) for key in _LISTS_OF_CLASSES if key in values}
    texts = {key: values.pop(key) for key in TEXT_KEYS if isinstance(values.get(key), str)}
    for key, value in values.items():
        if isinstance(value, dict) or (key in TEXT_KEYS and value is not None):
            raise ValueError(_wrong_type(key, value))
        if value is None and type(None) not in typing.get_args(_TYPES[key]):
            raise ValueError(_wrong_type(key, "nothing"))
    try:
        parsed = _parser().parse_object(values)
    except jsonargparse.ArgumentError as error:
        named = re.search(r'key "([\w.]+)"', str(error))
        message = _wrong_type(named[1], values[named[1]]) if named else " ".join(str(error).split())
        raise ValueError(message) from None
    nested = parsed.as_dict()
    for key, value in (texts | lists).items():
        section, _, name = key.rpartition(".")
        (nested[section] if section else nested)[name] = value
    nested["task"] = dataclasses.asdict(task)
    nested["data"] |= dataclasses.asdict(data)
    if model.class_path:
        nested["model"] = dataclasses.asdict(model)
    return Config.from_dict(
        {field.name: nested[field.name] for field in dataclasses.fields(Config)}
    )


def _pop_component(values: dict[str, Any], section: str) -> Component:
    start = f"{section}.init_args."
    arguments = {k.removeprefix(start): values.pop(k) for k in list(values) if k.startswith(start)}
    if (path := values.pop(f"{section}.class_path", None)) is None:
        if arguments:
            raise ValueError(f"{section}.init_args needs {section}.class_path")
        return Component()
    return Component.of({"class_path": path, "init_args": arguments}, section)


def _wrong_type(key: str, value: Any) -> str:
    shown, kind = str(value)[:60], _TYPES[key]
    if key == "deq.budget_schedule":
        return "deq.budget_schedule must be rows of [share of the run, low, high], as [[0.9, 1, 4]]"
    if key == "trainer.devices":
        return f"{key} must be a count or auto, got {shown}; choose GPUs by CUDA_VISIBLE_DEVICES"
    options = (each for part in typing.get_args(kind) for each in typing.get_args(part) or [part])
    if choices := [choice for choice in options if isinstance(choice, str)]:
        return f"{key} cannot be {shown}; did you mean {nearest(shown, choices)}?"
    wanted = kind.__name__ if isinstance(kind, type) else str(kind).replace("typing.", "")
    return f"{key} must be {wanted}, got {shown}"
