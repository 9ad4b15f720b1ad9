"""Sweep files: the methods to compare, and the seeds."""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from deq._core.checks import nearest
from deq.config.yaml_files import read_yaml

WARM_UP = "warmup"


@dataclass
class Sweep:
    """`methods` has each method's flags, by the name that its folders get."""

    name: str
    configs: list[str]
    seeds: list[int]
    methods: dict[str, list[str]]


def sweeps() -> dict[str, Path]:
    """The sweeps that ship with the package, by name."""
    folder = Path(str(resources.files("mdeq_configs")), "sweeps")
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_sweep(name: str) -> Sweep:
    """A file, or a sweep that ships with the package."""
    if not (path := Path(name).expanduser()).is_file():
        if name not in (known := sweeps()):
            guess = nearest(name, known)
            raise ValueError(f"{name!r} is neither a file nor a sweep; did you mean {guess}?")
        path = known[name]
    document, keys = read_yaml(path, {"config"}), ("config", "seeds", "methods")
    if unknown := [str(key) for key in document if key not in keys]:
        guess = nearest(unknown[0], keys)
        raise ValueError(f"{path}: unknown key {unknown[0]}; did you mean {guess}?")
    seeds = _listed(document.get("seeds", [0, 1, 2]))
    if not seeds or not all(type(seed) is int for seed in seeds):
        raise ValueError(f"{path}: seeds must be a list of whole numbers, such as [0, 1, 2]")
    configs = [str(each) for each in _listed(document.get("config"))]
    configs = [str(near) if (near := path.parent / c).is_file() else c for c in configs]
    return Sweep(path.stem, configs, seeds, _methods(document.get("methods"), path))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _methods(given: Any, path: Path) -> dict[str, list[str]]:
    if not isinstance(given, dict) or not given:
        raise ValueError(f"{path}: methods must map names to flags, as in `exact: -b Implicit`")
    methods = {}
    for name, flags in given.items():
        if not re.fullmatch(r"\w[\w.+-]*", str(name)) or str(name).startswith(WARM_UP):
            raise ValueError(
                f"{path}: {name!r} cannot name a method's folders; use letters, digits and -, and "
                f"don't begin with {WARM_UP}"
            )
        try:
            methods[str(name)] = shlex.split("" if flags is None else flags.replace("\xa0", " "))
        except (ValueError, AttributeError):
            raise ValueError(
                f"{path}: {name} must be flags as in a shell, such as -b 'SHINE(refine=5)'"
            ) from None
    return methods
