"""Groups of runs as a table, as JSON and as a plot."""

from __future__ import annotations

import io
import json
import re
import textwrap
from typing import Any

from deq.compare.groups import Group

_SHARES = {"top1": "top-1, %", "miou": "mean IoU, %"}
_COLUMNS = {
    "forward_ms": ("forward, ms", ".1f"),
    "backward_ms": ("backward, ms", ".1f"),
    "evaluations": ("evaluations", ".1f"),
    "solver_steps": ("solver steps", ".1f"),
    "peak_mib": ("peak MiB", ",.0f"),
}


def table(groups: list[Group]) -> str:
    """Markdown, aligned for a terminal, with a line for each run that was left out."""
    titles = _titles(groups)
    rows = [["runs", "seeds", " or ".join(titles), *(title for title, _ in _COLUMNS.values())]]
    for group in groups:
        factor, form = (100, ".2f") if group.first.metric in _SHARES else (1, ".4g")
        mean, deviation = (
            x if x is None else format(factor * x, form) for x in group.figure("score")
        )
        score = "no result" if mean is None else f"{mean} ± {deviation}" if deviation else mean
        if mean is not None and len(titles) > 1:
            score += f" ({group.first.metric})"
        seeds = str(len(group.finished)) + (
            f" ({len(group.left_out)} left out)" * bool(group.left_out)
        )
        costs = ((group.figure(name)[0], form) for name, (_, form) in _COLUMNS.items())
        cells = ("" if value is None else format(value, form) for value, form in costs)
        rows.append([_as_text(group.name), seeds, score, *cells])
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ["-" * width for width in widths])
    lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
    notes = [_as_text(f"{run.folder}: {run.problem}") for group in groups for run in group.left_out]
    if notes:
        lines += ["", "Left out:", *(f"- {note}" for note in notes)]
    return "\n".join(lines) + "\n"


def _titles(groups: list[Group]) -> list[str]:
    metrics = dict.fromkeys(group.first.metric for group in groups if group.first.metric)
    return [_SHARES.get(metric, metric) for metric in metrics] or ["score"]


def _as_text(text: str) -> str:
    """A user's names must not become a table's borders, a link or HTML."""
    return re.sub(r"([\\|`*<]|(?<=\])\()", r"\\\1", " ".join(text.splitlines()))


def as_json(groups: list[Group]) -> str:
    return json.dumps([group.to_dict() for group in groups], indent=1) + "\n"


def plot(groups: list[Group]) -> bytes:
    """A PNG of the score against the time of a backward pass, with a deviation each way."""
    from matplotlib.figure import Figure  # slow to import
    from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

    shown = [group for group in groups if group.figure("backward_ms")[0]]
    figure = Figure(figsize=(7, 4.2 + 0.22 * len(shown)), layout="constrained")
    axes = figure.subplots()
    handles: list[Any] = []
    for number, group in enumerate(shown):
        factor = 100 if group.first.metric in _SHARES else 1
        (x, dx), (y, dy) = (
            [value or 0.0 for value in group.figure(name)] for name in ("backward_ms", "score")
        )
        marker = "osD^vP*X<>h"[number % 11]
        handles.append(axes.errorbar(x, factor * y, factor * dy, dx, fmt=marker, capsize=3))
    if shown:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
        names = [textwrap.fill(f" {group.name}", 90) for group in shown]
        legend = figure.legend(handles, names, loc="outside lower center", frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.set_xlabel("backward pass, ms a step")
    axes.set_ylabel(" or ".join(_titles(groups)), parse_math=False)
    axes.grid(alpha=0.3)
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return buffer.getvalue()
