"""Train a model. This is what `deq-train` does when it is given no other command."""

from __future__ import annotations

import logging

from deq.cli.arguments import parse_arguments
from deq.training.errors import RunInterrupted, user_errors


def run(words: list[str]) -> int:
    """Train, or print the help or the config, and return the exit code."""
    with user_errors():
        config, recipe, text = parse_arguments(words)
        if text is not None:
            print(text)
            return 0
        from deq.training.fit import prepare  # Lightning takes seconds to import.

        # Importing Lightning resets these levels, so they are set afterwards.
        for name in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        job = prepare(config, recipe)
    try:
        summary, code = job.run(), 0
    except RunInterrupted as interruption:
        summary, code = f"\n{interruption}", interruption.code
    if not job.trainer.is_global_zero:
        return 0  # a launcher would answer anything else by killing rank 0
    print(summary, flush=True)
    return code
