"""Keep the rows that `predict` has computed, however it ends."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import Any

from deq.training.signals import handle_signals, restoring_handlers

log = logging.getLogger(__name__)

Row = dict[str, Any]


def collect(
    files: list[str], results: Iterable[Row], blank: Row, write: Callable[[list[Row]], None]
) -> list[Row]:
    """Call `write` with a row for each file. After a signal or an error, the files that were not
    reached get `blank` and an error, so that a part of a table can't pass for the whole."""
    rows: list[Row] = []
    with restoring_handlers():
        handle_signals(_stop)
        try:
            for file, result in zip(files, results):
                rows.append({"file": file} | result)
        finally:
            handle_signals(lambda *_: None)  # A second signal must not cut the writing short.
            if rows:  # Otherwise an earlier table is worth more.
                rest = files[len(rows) :]
                write(rows + [{"file": file} | blank | {"error": "not reached"} for file in rest])
                if rest:
                    log.info(
                        "Stopped after %d of %d images, which are kept.", len(rows), len(files)
                    )
    return rows


def _stop(number: int, _: Any) -> None:
    raise KeyboardInterrupt(128 + number)
