"""The `deq-train` command."""

from __future__ import annotations

import argparse
import importlib
import logging
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NoReturn

from deq._core.checks import nearest
from deq.cli.streams import forgiving_streams
from deq.training.errors import RunError, user_errors
from deq.training.signals import ignore_signals, restoring_handlers

# The commands besides training. Each is a module here, with `add_arguments` and `run`.
COMMANDS = (
    "check",
    "preview",
    "validate",
    "predict",
    "diagnose",
    "convert",
    "export",
    "compare",
    "sweep",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    with restoring_handlers():
        return _main(list(sys.argv[1:] if argv is None else argv))


def program() -> NoReturn:
    """Run the command as the whole process. Python takes seconds to shut down, and a signal in that
    time would make a finished run look like a stopped one."""
    try:
        sys.exit(_main(sys.argv[1:]))
    finally:
        ignore_signals()


def _main(words: list[str]) -> int:
    _set_up_logging()
    if words and not words[0].startswith("-") and words[0] != "fit":
        return _reporting_errors(user_errors()(_run_command), words[0], words[1:])
    from deq.cli import fit

    with forgiving_streams():
        return _reporting_errors(fit.run, words[1:] if words[:1] == ["fit"] else words)


def _reporting_errors(command: Callable[..., int], *args: Any) -> int:
    try:
        return command(*args)
    except RunError as error:
        message = " ".join(str(error).splitlines())
        if len(message) > 1500:  # it quotes a huge value; the advice is at the end
            message = f"{message[:1000]} ... {message[-400:]}"
        print(f"error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:  # One that stands for another signal has its exit code.
        return next((code for code in stop.args if isinstance(code, int)), 130)


def parser_for(name: str) -> argparse.ArgumentParser:
    """The parser of one of `COMMANDS`."""
    command = _import_command(name)
    parser = _Parser(f"deq-train {name}", description=command.__doc__, allow_abbrev=False)
    command.add_arguments(parser)
    return parser


def _import_command(name: str) -> ModuleType:
    if name not in COMMANDS:
        guess = nearest(name, [*COMMANDS, "fit"])
        raise ValueError(f"unknown command {name}; did you mean {guess}, or --config {name}?")
    return importlib.import_module(f"deq.cli.{name}")


def _run_command(name: str, words: list[str]) -> int:
    parser = parser_for(name)
    args, unknown = parser.parse_known_intermixed_args(words)
    if "settings" in args:  # The command takes the flags of training too.
        args.settings = unknown
    elif unknown:
        guess = nearest(unknown[0], parser._option_string_actions)
        raise ValueError(f"unknown argument {unknown[0]}; did you mean {guess}?")
    return _import_command(name).run(args) or 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _set_up_logging() -> None:
    log = logging.getLogger("deq")
    log.handlers, log.propagate = [_Stderr()], False
    log.setLevel(logging.INFO)
