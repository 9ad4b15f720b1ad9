"""Find and read YAML configs, and override their solver."""

from __future__ import annotations

import json
import re
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from deq._core.checks import nearest
from deq.options import parse
from deq.solvers.base import Solver


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"{key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    pass


# YAML 1.1 reads 1e-3 as text. The dumper must know too, to quote text that looks like that.
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+.0123456789"))
_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+.0123456789"))
_Dumper.add_representer(
    list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)


def dump_yaml(document: dict[str, Any]) -> str:
    """Text that `read_yaml` reads back unchanged."""
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=200)


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, 16 or 32, with or without a byte-order mark."""
    data = path.read_bytes()
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: not UTF-8 text; save it as UTF-8") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file, or a one-line error."""
    try:
        document = yaml.load(read_text(path).rstrip("\x1a"), _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise ValueError(f"{path}, line {line}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not YAML: {str(error).splitlines()[0]}") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path} must hold lines of 'key: value'")
    return document


def recipes() -> dict[str, Path]:
    """The recipes that ship with the package, by name."""
    folder = Path(str(resources.files("mdeq_configs")))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_recipe(name: str, folder: Path = Path(), _chain: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Read a YAML file or a named recipe, on top of the one that its `base` key names."""
    path = folder / Path(name).expanduser()
    if not path.is_file() or path.resolve() in _chain:
        known, stem = recipes(), name.removesuffix(".yaml")
        if stem not in known or known[stem].resolve() in _chain:
            if _chain and path.is_file():
                raise ValueError(f"{path} is its own base")
            neighbours = [str(file) for file in path.parent.glob("*.y*ml")]
            guess = nearest(name, [*known, *neighbours])
            raise ValueError(f"{name!r} is neither a file nor a recipe; did you mean {guess}?")
        path = known[stem]
    document = read_yaml(path)
    base = document.pop("base", None)
    if base is None:
        return document
    merged = read_recipe(str(base), path.parent, (*_chain, path.resolve()))
    for key, value in document.items():
        section = isinstance(merged.get(key), dict) and isinstance(value or {}, dict)
        merged[key] = merged[key] | (value or {}) if section else value
    return merged


def override_solver(old: str, new: str) -> Solver:
    """The solver `new`, with the budget and tolerances of `old` wherever it states none."""
    previous = parse(old, Solver)
    return parse(new, Solver, max_steps=previous.max_steps, tol=previous.tol, atol=previous.atol)
