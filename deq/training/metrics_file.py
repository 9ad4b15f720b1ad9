"""Reading a run's `metrics.csv`."""

from __future__ import annotations

import csv
from pathlib import Path

METRICS = "metrics.csv"


def read_rows(folder: Path) -> list[dict[str, str]]:
    """The whole rows. A kill may have cut the last one, and a spreadsheet may have saved them."""
    path = folder / METRICS
    text = path.read_text("utf-8-sig", "replace") if path.exists() else ""
    lines = text[: text.rfind("\n") + 1].splitlines()
    separator = next((each for each in ",;\t" if lines and each in lines[0]), ",")
    rows = csv.DictReader(lines, delimiter=separator)
    return [row for row in rows if (row.get("step") or "").isdigit()]


def last_logged_step(folder: Path) -> int:
    return max((int(row["step"]) for row in read_rows(folder)), default=0)
