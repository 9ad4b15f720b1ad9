"""What `deq-train` does besides training. Each module has `add_arguments` and `run`."""

from __future__ import annotations

import argparse
from typing import NoReturn

from deq.options import nearest
from deq.training.commands import convert, diagnose, export, predict, validate

_COMMANDS = {
    module.__name__.rpartition(".")[2]: module
    for module in (validate, predict, diagnose, convert, export)
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def parser_for(name: str) -> argparse.ArgumentParser:
    """The parser of one command."""
    if name not in _COMMANDS:
        guess = nearest(name, [*_COMMANDS, "fit"])
        raise ValueError(f"unknown command {name}; did you mean {guess}, or --config {name}?")
    parser = _Parser(f"deq-train {name}", description=_COMMANDS[name].__doc__, allow_abbrev=False)
    _COMMANDS[name].add_arguments(parser)
    return parser


def run(name: str, words: list[str]) -> int:
    """Run one command, and return its exit code."""
    parser = parser_for(name)
    args, unknown = parser.parse_known_intermixed_args(words)
    if unknown:
        guess = nearest(unknown[0], parser._option_string_actions)
        raise ValueError(f"unknown argument {unknown[0]}; did you mean {guess}?")
    return _COMMANDS[name].run(args) or 0
