"""Group the runs that differ only in their seed."""

from __future__ import annotations

import json
import statistics
from dataclasses import dataclass, field
from typing import Any

from deq.compare.runs import FIGURES, Run


@dataclass
class Group:
    """`settings` are those in which the groups differ. Only `finished` runs count."""

    settings: dict[str, Any] = field(default_factory=dict)
    finished: list[Run] = field(default_factory=list)
    left_out: list[Run] = field(default_factory=list)

    @property
    def name(self) -> str:
        """Its settings, in which a solver or a backward method speaks for itself."""
        if not self.first.settings:
            return "unknown"
        parts = (
            str(value).replace("()", "")
            if key in ("solver", "backward") and value
            else f"{key}={value if isinstance(value, str) else json.dumps(value)}"
            for key, value in self.settings.items()
        )
        return ", ".join(parts) or "all runs"

    @property
    def first(self) -> Run:
        return (self.finished or self.left_out)[0]

    def figure(self, name: str) -> tuple[float | None, float | None]:
        """The mean over the seeds that have this figure, and its sample standard deviation."""
        values = [value for run in self.finished if (value := run.figures[name]) is not None]
        mean = statistics.fmean(values) if values else None
        return mean, statistics.stdev(values) if len(values) > 1 else None

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with `None` for what is not known."""
        figures = {name: dict(zip(("mean", "std"), self.figure(name))) for name in FIGURES}
        runs = [
            {"folder": str(run.folder), "seed": run.seed, "left_out": run.problem} | run.figures
            for run in (*self.finished, *self.left_out)
        ]
        head = {"name": self.name, "settings": self.settings, "metric": self.first.metric}
        return head | {"seeds": [run.seed for run in self.finished]} | figures | {"runs": runs}


def group_runs(runs: list[Run]) -> list[Group]:
    """The groups, in the order of their first runs."""
    groups: list[Group] = []
    for run in runs:
        if (group := next((each for each in groups if _belongs(run, each)), None)) is None:
            groups.append(group := Group())
        twin = next((each for each in group.finished if each.seed == run.seed), None)
        if twin is not None and run.problem is None:  # It would make the deviation look smaller.
            run.problem = f"it has the same settings and seed as {twin.folder}"
        (group.left_out if run.problem else group.finished).append(run)
    _name_by_differences([group for group in groups if group.first.settings])
    return groups


def _belongs(run: Run, group: Group) -> bool:
    members = (*group.finished, *group.left_out)
    return all(run.settings == each.settings and _has_same_data(run, each) for each in members)


def _has_same_data(a: Run, b: Run) -> bool:
    """Data may have moved. Earlier releases kept less about it, so then its place counts too."""
    if a.settings.get("data.class_path") and a.root == b.root:  # Its split may follow the seed.
        return True
    known = [key for key in a.data if None not in (a.data[key], b.data.get(key))]
    return all(a.data[k] == b.data[k] for k in known) and ("pixels" in known or a.root == b.root)


def _name_by_differences(groups: list[Group]) -> None:
    runs = [group.first for group in groups]
    keys = dict.fromkeys(key for run in runs for key in run.settings)
    differ = [
        k for k in keys if any(run.settings.get(k) != runs[0].settings.get(k) for run in runs)
    ]
    for group, run in zip(groups, runs):
        group.settings = {key: run.settings[key] for key in differ if key in run.settings}
        if not all(_has_same_data(each, runs[0]) for each in runs):
            changed = any(run.root == each.root and not _has_same_data(run, each) for each in runs)
            when = f" as {run.folder.name} had it" if changed else ""
            group.settings["data.root"] = f"{run.root}{when}"
