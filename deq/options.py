"""Solvers and backward methods as values: immutable, and written as text."""

from __future__ import annotations

import ast
import dataclasses
from typing import Any, ClassVar

import torch

from deq._core.checks import nearest


def _key(name: str) -> str:
    return name.replace("_", "").replace("-", "").lower()


@dataclasses.dataclass(frozen=True)
class Option:
    """An immutable choice whose `repr` is read back by `parse`."""

    _known: ClassVar[dict[str, type[Option]]] = {}

    def __init_subclass__(cls, *, abstract: bool = False) -> None:
        # A class that is defined again, as in a notebook, replaces itself. The package's own
        # names are never replaced, since saved configs rely on them.
        earlier = Option._known.get(_key(cls.__name__))
        if not abstract and not (earlier and earlier.__module__.startswith("deq.")):
            Option._known[_key(cls.__name__)] = cls
        if cls.__module__.startswith("deq."):  # so that Lightning can load it as a hyperparameter
            torch.serialization.add_safe_globals([cls])

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(field.default, bool) and not isinstance(value, bool):
                raise TypeError(f"{field.name} must be True or False, got {value!r}")


def short_repr(value: Any) -> str:
    """The shortest text that `parse` reads back: an option's `repr` without its defaults."""
    if not isinstance(value, Option):
        return repr(value)
    given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
    arguments = (
        f"{field.name}={short_repr(item)}" for field, item in given if item != field.default
    )
    return f"{type(value).__name__}({', '.join(arguments)})"


def parse(text: str, base: type = Option, **defaults: Any) -> Any:
    """Read a solver or backward method from its Python spelling.

    Nothing is evaluated or imported: a name can only be that of a solver or backward class that
    is already defined, yours included. Case and empty brackets don't matter.

    Args:
        text: For example `"SHINE(fallback=1.8, refine=GMRES(max_steps=4))"`.
        base: Accept only subclasses of this, such as `deq.Solver`.
        **defaults: Values for the arguments that `text` leaves out.

    Examples:
        >>> import deq
        >>> deq.parse("shine(refine=2)") == deq.SHINE(refine=2)
        True
    """
    name, bracket, rest = text.strip().partition("(")
    problem = f"cannot read {text[:200]!r}: write it like Broyden(max_steps=18)"
    try:
        node = ast.parse(name.replace("-", "_") + bracket + rest, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last two from nesting
        raise ValueError(problem) from None
    try:
        return _build(node, base, defaults)
    except RecursionError:
        raise ValueError(problem) from None


def _build(node: ast.expr, base: type, defaults: dict[str, Any]) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = ast.unparse(call.func).removeprefix("deq.")
    known = {key: cls for key, cls in Option._known.items() if issubclass(cls, base)}
    if _key(name) not in known:
        names = [cls.__name__ for cls in known.values()]
        raise ValueError(f"unknown name {name!r}; did you mean {nearest(name, names)}?")
    cls = known[_key(name)]
    fields = [field.name for field in dataclasses.fields(cls)]
    keywords = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    for keyword in keywords:
        if keyword not in fields:
            hint = f"did you mean {nearest(keyword, fields)}?" if fields else "it takes none"
            raise ValueError(f"{cls.__name__} has no argument {keyword!r}; {hint}")
    return cls(*map(_value, call.args), **(defaults | keywords))


def _value(node: ast.expr) -> Any:
    yaml_words = {"true": True, "false": False, "null": None, "none": None}
    if isinstance(node, ast.Name) and node.id in yaml_words:
        return yaml_words[node.id]
    if isinstance(node, ast.Call | ast.Name):
        return _build(node, Option, {})
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)!r} is not a plain value") from None
