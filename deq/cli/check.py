"""Verify and time this machine for a recipe, on made-up data. It takes the flags of training too,
such as --run.root. With --deq.compile true, it also times compiling. On a GPU it times
deq.cuda_graph too, if the steps of a solve are fixed."""

from __future__ import annotations

import argparse
import logging
import sys
from contextlib import redirect_stdout

from deq._core.checks import check_int
from deq.check.report import Interrupted
from deq.cli.arguments import parse_arguments
from deq.training.signals import handle_signals, restoring_handlers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--config", action="append", default=[], help="a recipe, or your own YAML file")
    add("--images", type=int, help="the training set's size, for the hours; default: the recipe's")
    add("--json", action="store_true", help="print the report as JSON, as for a bug report")
    parser.set_defaults(settings=[])


def _interrupt(number: int, _: object) -> None:
    raise Interrupted(128 + number)


def run(args: argparse.Namespace) -> int:
    if args.images is not None:
        check_int("--images", args.images, 1)
    configs = [f"--config={name}" for name in args.config]
    config, _, text = parse_arguments([*configs, *args.settings])
    if text is not None:
        print(text)
        return 0
    from deq.check.suite import Suite  # Lightning takes seconds to import.

    for name in ("deq", "pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    suite = Suite(config, args.images)
    with restoring_handlers(), redirect_stdout(sys.stderr):  # The report alone goes to stdout.
        handle_signals(_interrupt)
        try:
            report = suite.run()
        except Interrupted as stop:
            return stop.code
    if not suite.speaks:
        return 0  # If this rank failed, the launcher would kill the first before it has printed.
    print(report.to_json() if args.json else report, flush=True)
    return 0 if report.ok else 1
