"""Reading a run's `metrics.csv`."""

from __future__ import annotations

import csv
import json
import re
from pathlib import Path

METRICS = "metrics.csv"


def read_rows(folder: Path) -> list[dict[str, str]]:
    """The whole rows. A kill may have cut the last one, and a spreadsheet may have saved them."""
    data = (folder / METRICS).read_bytes() if (folder / METRICS).exists() else b""
    text = data.decode(json.detect_encoding(data), "replace")
    lines = text[: text.rfind("\n") + 1].splitlines()
    separator = next((each for each in ",;\t" if lines and each in lines[0]), ",")
    comma = "" if "." in text else "."  # It marks thousands, or else it is the decimal point.
    rows = (
        {name: (cell or "").replace(",", comma) for name, cell in row.items() if name is not None}
        for row in csv.DictReader(lines, delimiter=separator)
    )
    whole = (row for row in rows if re.fullmatch(r"\d+(\.0*)?", row.get("step", "")))
    return [row | {"step": row["step"].partition(".")[0]} for row in whole]


def last_logged_step(folder: Path) -> int:
    return max((int(row["step"]) for row in read_rows(folder)), default=0)
