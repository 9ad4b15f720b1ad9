"""Find and read YAML configs, and override their solver."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from deq._core.checks import nearest
from deq.config.yaml_files import read_yaml
from deq.options import parse
from deq.solvers.base import Solver

MAX_BASES = 20
EARLIER = "_v1"
"""What follows the name of a revised recipe, in the name of its earlier form."""


def recipes() -> dict[str, Path]:
    """The recipes that ship with the package, by name."""
    folder = Path(str(resources.files("mdeq_configs")))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_with_bases(
    name: str,
    text_keys: Collection[str] = (),
    folder: Path = Path(),
    earlier: bool = False,
    _chain: tuple[Path, ...] = (),
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A YAML file or a named recipe, after the files that its `base` key leads to. With
    `earlier`, a recipe that has been revised is read as it was before."""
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
    if earlier and path.resolve() in map(Path.resolve, recipes().values()):
        path = recipes().get(path.stem + EARLIER, path)
    if len(_chain) > MAX_BASES:
        raise ValueError(f"{_chain[0]} leads to more than the limit of {MAX_BASES} base files")
    document = read_yaml(path, {*text_keys, "base"})
    if (base := document.pop("base", None)) is not None:
        chain = (*_chain, path.resolve())
        yield from read_with_bases(str(base), text_keys, path.parent, earlier, chain)
    yield path, document


def read_recipe(name: str) -> dict[str, Any]:
    """A recipe's sections, merged with those of its bases."""
    merged: dict[str, Any] = {}
    for _, document in read_with_bases(name):
        for key, value in document.items():
            merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
    return merged


def override_solver(old: str | None, new: str) -> Solver:
    """The solver `new`, with the budget and tolerances of `old` wherever it states none."""
    if old is None:
        return parse(new, Solver)
    previous = parse(old, Solver)
    return parse(new, Solver, max_steps=previous.max_steps, tol=previous.tol, atol=previous.atol)
