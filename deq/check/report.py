"""What the checks found, as text and as JSON."""

from __future__ import annotations

import dataclasses
import json
import textwrap
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal


class Interrupted(BaseException):
    """A signal ended the checks. `code` is the exit code. No check may take it for a failure."""

    def __init__(self, code: int) -> None:
        self.code = code


class CheckFailed(Exception):
    """A check's own account of what is wrong, and of what to do."""

    def __init__(self, problem: str, advice: str) -> None:
        super().__init__(problem)
        self.advice = advice


@dataclass
class Finding:
    """The result of one check."""

    name: str
    status: Literal["ok", "failed", "skipped"]
    detail: str
    advice: str | None = None
    traceback: str | None = None


@dataclass
class Report:
    """Everything that the command prints. It holds plain data only."""

    machine: dict[str, Any] = field(default_factory=dict)
    checks: list[Finding] = field(default_factory=list)
    gradient_errors: dict[str, dict[str, float | None]] = field(default_factory=dict)
    timings: list[dict[str, Any]] = field(default_factory=list)
    flags: list[str] | None = None
    estimate: dict[str, Any] | None = None

    @property
    def ok(self) -> bool:
        return all(finding.status != "failed" for finding in self.checks)

    def attempt(self, name: str, check: Callable[[], str], advice: str) -> bool:
        """Run a check, which returns what it saw. `advice` is for an error it doesn't expect."""
        try:
            finding = Finding(name, "ok", check())
        except CheckFailed as failure:
            finding = Finding(name, "failed", str(failure), failure.advice)
        except Exception as error:  # A broken machine can raise anything.
            finding = Finding(name, "failed", describe(error), advice, traceback.format_exc())
        self.checks.append(finding)
        return finding.status == "ok"

    def skip(self, reason: str, *names: str) -> None:
        self.checks += [Finding(name, "skipped", reason) for name in names]

    def take_failures(self, ranks: list[list[Finding]]) -> None:
        """Show a check as failed if it failed on any rank. `ranks` has each one's findings."""
        for index, finding in enumerate(self.checks):
            failures = {
                rank: other
                for rank, findings in enumerate(ranks)
                for other in findings
                if other.name == finding.name and other.status == "failed"
            }
            if failures:
                first = next(iter(failures.values()))
                where = "" if len(failures) == len(ranks) else f"On rank(s) {list(failures)}: "
                self.checks[index] = dataclasses.replace(first, detail=where + first.detail)

    def to_json(self) -> str:
        return json.dumps({"ok": self.ok, **dataclasses.asdict(self)}, indent=2)

    def __str__(self) -> str:
        lines = [_row(name, _plain(value)) for name, value in self.machine.items()] + [""]
        for finding in self.checks:
            status = "FAILED" if finding.status == "failed" else finding.status
            lines.append(_row(f"{status:<8}{finding.name}", finding.detail, 20))
            if finding.advice:
                lines.append(_row("", f"What to do: {finding.advice}", 20))
        if self.timings:
            lines += ["", "precision   layout          mode      device batch samples/s"]
            lines += [_timing(**timing) for timing in self.timings]
        if self.flags is not None:
            lines += ["", f"Flags to use: {' '.join(self.flags)}"]
        if self.estimate is not None:
            lines.append(textwrap.fill(_estimate(**self.estimate), 100))
        failed = [finding.name for finding in self.checks if finding.status == "failed"]
        lines += ["", f"Failed: {', '.join(failed)}." if failed else "All checks passed."]
        return "\n".join(lines)


def describe(error: BaseException) -> str:
    """An exception in one short line."""
    text = " ".join(f"{type(error).__name__}: {error}".split())
    return text if len(text) <= 500 else f"{text[:500]} ..."


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {item}" for name, item in value.items() if item is not None)
    return str(value)


def _row(title: str, text: str, width: int = 11) -> str:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(
        text, 100, initial_indent=title.ljust(width), subsequent_indent=" " * width, **options
    )


def _timing(precision: str, channels_last: bool | None, compile: bool, **found: Any) -> str:
    layout = {True: "channels-last", False: "channels-first", None: "the model's"}[channels_last]
    mode = "graph" if found["cuda_graph"] else "compiled" if compile else "eager"
    choice = f"{precision:<12}{layout:<16}{mode:<10}"
    if found["failure"]:
        return f"{choice}{textwrap.shorten(found['failure'], 62)}"
    return f"{choice}{found['device_batch_size']:>12}{found['images_a_second']:>10,.1f}"


def _estimate(
    images_a_second: float, solver_steps: float | None, images: int | None, hours: float | None
) -> str:
    text = f"With them, training runs at {images_a_second:,.1f} samples a second."
    if hours is None:
        text += " For the run's length, pass --images with the number of training samples."
    else:
        units = (hours, "hours"), (60 * hours, "minutes"), (3600 * hours, "seconds")
        amount, unit = next((each for each in units if each[0] >= 2), units[-1])
        length = f"{float(f'{amount:.2g}'):g} {unit}"
        text += f" On {images:,} samples, the run would take about {length}, without validation."
    if solver_steps is not None:
        text += f" A solve took {solver_steps:.1f} steps here, and a trained model's may take more."
    return text
