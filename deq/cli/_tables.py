"""The tables that `predict` writes."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable
from typing import Any


def to_json(rows: list[dict[str, Any]]) -> bytes:
    return _encoded(json.dumps(rows, indent=1, ensure_ascii=False) + "\n")


def to_csv(header: list[str], rows: Iterable[Iterable[Any]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerows([header, *(map(_as_text, row) for row in rows)])
    return _encoded(buffer.getvalue())


def short(number: float | None) -> float | None:
    return None if number is None else float(f"{number:.6g}")


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")  # A file's name needn't be valid UTF-8.


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r", "\n")
    )
    return f"'{cell}" if risky else cell
