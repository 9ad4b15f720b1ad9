"""The user's own classes, named in a config as `class_path` with `init_args`.

Only a config that the user passes may reach `instantiate`, never one read from a checkpoint.
"""

from __future__ import annotations

import importlib
import inspect
import os
import sys
from dataclasses import dataclass, field
from typing import Any

from deq._core.checks import nearest


@dataclass
class Component:
    """A class of your own.

    Args:
        class_path: Its module and name, such as my_models.Net.
        init_args: Its keyword arguments.
    """

    class_path: str | None = None
    init_args: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any, key: str) -> Component:
        """From a class path alone, or a mapping with `class_path` and `init_args`."""
        if isinstance(value, Component):
            return value
        value = {"class_path": value} if isinstance(value, str) else value
        if not isinstance(value, dict) or not isinstance(value.get("class_path"), str):
            raise ValueError(f"{key} must be like {{class_path: my.Class, init_args: {{size: 3}}}}")
        if extra := [name for name in value if name not in ("class_path", "init_args")]:
            raise ValueError(f"{key} has the key {extra[0]}; a class's arguments go in init_args")
        arguments = value.get("init_args") or {}
        try:
            return cls(value["class_path"], plain({**arguments}))
        except TypeError:
            raise ValueError(f"{key}.init_args must map names to plain values") from None


def plain(value: Any) -> Any:
    """The same data with lists for tuples. It raises TypeError for anything that YAML lacks."""
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is not None:
        raise TypeError(f"a config cannot hold a {type(value).__name__}")
    return None


def instantiate(
    component: Component, key: str, base: type = object, home: str = "", **offered: Any
) -> Any:
    """Build a `base`. A bare name is looked up in the module `home`. Each of `offered` is passed
    if the class has such an argument and the config doesn't give it."""
    path = component.class_path or ""
    factory = _import(path if "." in path or not home else f"{home}.{path}", key)
    if isinstance(factory, type):
        _check_kind(factory, base, path, key)
    arguments = {name: _nested(value, key) for name, value in component.init_args.items()}
    try:
        accepted: Any = inspect.signature(factory).parameters
    except (TypeError, ValueError):  # a built-in class
        accepted = ()
    try:
        made = factory(**{name: offered[name] for name in offered if name in accepted} | arguments)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(f"{key}: could not build {path} ({_brief(error)})") from error
    _check_kind(type(made), base, path, key)
    return made


def _nested(value: Any, key: str) -> Any:
    if isinstance(value, dict) and "class_path" in value:
        return instantiate(Component.of(value, key), key)
    if isinstance(value, dict):
        return {name: _nested(item, key) for name, item in value.items()}
    return [_nested(item, key) for item in value] if isinstance(value, list) else value


def _import(path: str, key: str) -> Any:
    module_name, _, name = path.rpartition(".")
    if not module_name or path.endswith(".py") or "/" in path:
        raise ValueError(f"{key} must be a module and a name, such as my_models.Net; got {path}")
    # An installed command doesn't look in the working folder by itself.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise ValueError(f"{key}: could not import {module_name} ({_brief(error)})") from error
    if not callable(getattr(module, name, None)):
        guess = nearest(name, dir(module))
        raise ValueError(f"{key}: {module_name} has no class {name}; did you mean {guess}?")
    return getattr(module, name)


def _check_kind(kind: type, base: type, path: str, key: str) -> None:
    if not issubclass(kind, base):
        theirs = any(parent.__module__.startswith("lightning.") for parent in kind.__mro__)
        hint = "; take it from pytorch_lightning rather than lightning" if theirs else ""
        raise ValueError(f"{key}: {path} is no {base.__name__}{hint}")


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
