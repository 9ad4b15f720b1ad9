"""Print a table of runs. Those that differ only in their seed share a row, with the mean and the
standard deviation of their last validation. An unfinished run is marked, and not averaged in."""

from __future__ import annotations

import argparse
import logging
from pathlib import Path

from deq.checkpoint.files import write_atomically
from deq.compare.groups import Group, group_runs
from deq.compare.report import as_json, plot, table
from deq.compare.runs import find_runs, read_run

log = logging.getLogger(__name__)

_FILES = ("compare.md", "compare.json", "compare.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", type=Path, help="runs' folders, or folders that hold them")
    add("--json", action="store_true", help="print JSON in place of the table")
    where = f"also write the table, the JSON and a plot to this folder, as {', '.join(_FILES)}"
    add("-o", "--output", type=Path, help=where)


def run(args: argparse.Namespace) -> None:
    if args.output and (args.output.is_file() or args.output.suffix in (".md", ".json", ".png")):
        raise ValueError(f"compare writes several files, so the output {args.output} is a folder")
    report(find_runs(args.runs), args.output, args.json)


def report(folders: list[Path], output: Path | None, prints_json: bool = False) -> list[Group]:
    """Print the comparison of these runs, and write it to the folder `output`."""
    groups = group_runs([read_run(folder) for folder in folders])
    texts = [text.encode(errors="backslashreplace") for text in (table(groups), as_json(groups))]
    print(texts[prints_json].decode(), end="")
    if output is not None:
        output.mkdir(parents=True, exist_ok=True)
        for name, content in zip(_FILES, (*texts, plot(groups))):
            write_atomically(output / name, content)
        log.info("Wrote %s in %s", ", ".join(_FILES), output)
    return groups
