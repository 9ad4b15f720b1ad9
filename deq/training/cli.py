"""The `deq-train` command."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from deq.training import commands
from deq.training.arguments import parse_arguments
from deq.training.fit import prepare
from deq.training.guard import RunError
from deq.training.keeper import Paused


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    _set_up_logging()
    try:
        if words and not words[0].startswith("-") and words[0] != "fit":
            with _user_errors():
                return commands.run(words[0], words[1:])
        return _fit(words[1:] if words[:1] == ["fit"] else words)
    except RunError as error:
        print(f"error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


@contextmanager
def _user_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise RunError(str(error)) from error


def _fit(words: list[str]) -> int:
    with _user_errors():
        config, recipe, text = parse_arguments(words)
        if text is not None:
            print(text)
            return 0
        job = prepare(config, recipe)
    try:
        summary, code = job.run(), 0
    except Paused as paused:
        summary, code = f"\n{paused}", paused.code
    if not job.trainer.is_global_zero:
        return 0  # a launcher would answer anything else by killing rank 0
    print(summary, flush=True)
    return code


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def _set_up_logging() -> None:
    log = logging.getLogger("deq")
    log.handlers, log.propagate = [_Stderr()], False
    log.setLevel(logging.INFO)
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
