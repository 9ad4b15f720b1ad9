"""Read and write YAML, with values that mean what people expect and limits on size."""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

MAX_BYTES, MAX_VALUES, MAX_DEPTH = 256 * 1024, 10_000, 20
_INT, _FLOAT, _STR, _NULL = (
    f"tag:yaml.org,2002:{name}" for name in ("int", "float", "str", "null")
)


class _Loader(yaml.SafeLoader):
    pass


def _decimal_int(loader: _Loader, node: Any) -> int:
    """YAML 1.1 would read 064 as an octal number."""
    if re.fullmatch(r"[-+]?\d[\d_]*", node.value):
        return int(node.value.replace("_", ""))
    return loader.construct_yaml_int(node)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


# YAML 1.1 reads 1e-3 and 08 as text. The dumper must know too, to quote text that looks like that.
for _kind in (_Loader, _Dumper):
    for _tag, _pattern in ((_FLOAT, r"(\d+\.?\d*|\.\d+)[eE][-+]?\d+"), (_INT, r"\d+")):
        _kind.add_implicit_resolver(_tag, re.compile(rf"[-+]?{_pattern}$"), list("-+.0123456789"))
_Loader.add_constructor(_INT, _decimal_int)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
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


def read_yaml(path: Path, text_keys: Collection[str] = ()) -> dict[str, Any]:
    """The mapping in a YAML file. The values of the dotted `text_keys` stay as they were typed."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"{path} has {size:,} bytes; the limit for a config is {MAX_BYTES:,}")
    document = parse_yaml(read_text(path).rstrip("\x1a"), str(path), text_keys)
    if not isinstance(document, dict):
        raise ValueError(f"{path} must hold lines of 'key: value'")
    return document


def parse_yaml(text: str, source: str, text_keys: Collection[str] = ()) -> Any:
    """The value of some YAML text, or a one-line error that names `source`."""
    try:
        _check_limits(text)
        loader = _Loader(text)
        if (node := loader.get_single_node()) is None:
            return None
        _prepare(node, "", text_keys)
        return loader.construct_document(node)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise ValueError(f"{source}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, ValueError, LookupError) as error:  # as for `!!int x`
        raise ValueError(f"{source} is not YAML: {str(error).splitlines()[0]}") from None


def _check_limits(text: str) -> None:
    """Measure the document as it would be with its aliases written out, without doing so."""
    values = characters = 0
    anchors: dict[str | None, tuple[int, int, int]] = {}  # values, characters and depth
    unclosed: list[list[Any]] = []  # the anchor, both counts at the start, and the depth inside
    for event in yaml.parse(text, _Loader):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append([event.anchor, values, characters, 0])
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, first_value, first_character, inside = unclosed.pop()
            depth = inside + 1
            anchors[anchor] = values - first_value, characters - first_character, depth
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = 1, len(event.value), 0
            values, characters = values + 1, characters + len(event.value)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                _refuse(event, f"*{event.anchor} names no complete value; quote it if it is text")
            more_values, more_characters, depth = anchors[event.anchor]
            values, characters = values + more_values, characters + more_characters
        if unclosed:
            unclosed[-1][3] = max(unclosed[-1][3], depth)
        if len(unclosed) + depth > MAX_DEPTH:
            _refuse(event, f"the nesting is over the limit of {MAX_DEPTH} levels")
        if values > MAX_VALUES or characters > MAX_BYTES:
            limits = f"{MAX_VALUES:,} values or {MAX_BYTES:,} characters"
            _refuse(event, f"with its aliases written out, it is over the limit of {limits}")


def _prepare(node: yaml.Node, path: str, text_keys: Collection[str]) -> None:
    """Refuse repeated keys, and keep a name such as 007 or no from becoming something else."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _prepare(item, f"{path}[].", text_keys)
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for place, (key, value) in enumerate(node.value):
            if not isinstance(key, yaml.ScalarNode):
                _refuse(key, "a key must be a plain name")
            if key.value in seen:
                _refuse(key, f"{key.value} is given twice")
            seen.add(key.value)
            is_text = path + key.value in text_keys and isinstance(value, yaml.ScalarNode)
            if is_text and value.tag != _NULL:
                node.value[place] = key, yaml.ScalarNode(_STR, value.value)
            _prepare(value, path if key.value == "<<" else f"{path}{key.value}.", text_keys)


def _refuse(where: Any, problem: str) -> None:
    raise yaml.MarkedYAMLError(problem=problem, problem_mark=where.start_mark)
