"""Nested containers: tuples, lists, mappings, and whatever is registered with torch's pytree."""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from typing import Any

from torch import Tensor

from deq._compat import open_registered


def branches(tree: Any) -> Mapping[Any, Any] | None:
    """A container's children by key or index, or `None` for a leaf."""
    if isinstance(tree, Tensor):
        return None
    if isinstance(tree, (tuple, list)):
        return dict(enumerate(tree))
    if isinstance(tree, Mapping):
        return tree
    opened = open_registered(tree)
    return None if opened is None else dict(enumerate(opened[0]))


def walk(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each leaf, with the indexing that reaches it."""
    if (children := branches(tree)) is None:
        yield path, tree
        return
    for key, child in children.items():
        yield from walk(child, f"{path}[{key!r}]")


def tensors(tree: Any) -> list[Tensor]:
    """The tensors among the leaves."""
    if isinstance(tree, Tensor):
        return [tree]
    found: list[Tensor] = []
    for child in tree if type(tree) is tuple else (branches(tree) or {}).values():
        found += tensors(child)
    return found


def tree_map(fn: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `fn` to each leaf. A mapping that can't be written to becomes a dict."""
    if isinstance(tree, Tensor):
        return fn(tree)
    if isinstance(tree, (tuple, list)):
        children = [tree_map(fn, child) for child in tree]
        return type(tree)(*children) if hasattr(tree, "_fields") else type(tree)(children)
    if isinstance(tree, Mapping):
        mapped = {key: tree_map(fn, child) for key, child in tree.items()}
        if type(tree) is dict or not isinstance(tree, MutableMapping):
            return mapped
        (other := copy.copy(tree)).update(mapped)
        return other
    opened = open_registered(tree)
    return fn(tree) if opened is None else opened[1]([tree_map(fn, child) for child in opened[0]])


def map_arguments(fn: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply `fn` to the tensors in plain or named tuples, lists and dicts. Any other object stays
    itself, since a user's function may need its attributes or its methods."""
    if type(tree) in (dict, OrderedDict):
        return type(tree)({key: map_arguments(fn, child) for key, child in tree.items()})
    if type(tree) in (tuple, list):
        return type(tree)([map_arguments(fn, child) for child in tree])
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*[map_arguments(fn, child) for child in tree])
    return fn(tree) if isinstance(tree, Tensor) else tree


def map_tensors(fn: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply `fn` to every tensor. A container that holds none stays itself."""
    if isinstance(tree, Tensor):
        return fn(tree)
    if type(tree) in (tuple, list):
        return type(tree)([map_tensors(fn, child) for child in tree])
    if type(tree) is dict:
        return {key: map_tensors(fn, child) for key, child in tree.items()}
    if not tensors(tree):
        return tree
    return tree_map(lambda leaf: fn(leaf) if isinstance(leaf, Tensor) else leaf, tree)


def with_tensors(tree: Any, new: Iterable[Tensor]) -> Any:
    """The same containers, with `new` in the places of `tensors(tree)`."""
    remaining = iter(new)
    return map_tensors(lambda _: next(remaining), tree)


def detached(tree: Any) -> Any:
    """The same containers, with each tensor cut from its graph."""
    return map_tensors(lambda tensor: tensor.detach(), tree)
