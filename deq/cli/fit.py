"""Train a model. This is what `deq-train` does when it is given no other command."""

from __future__ import annotations

import logging

from deq.cli import slurm
from deq.cli.arguments import parse_arguments
from deq.training.errors import user_errors
from deq.training.signals import ignore_signals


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
    slurm.report_array_task(config.seed, words)
    summary, code = job.run()
    if job.trainer.is_global_zero:
        if job.saved_steps is not None:
            slurm.report_progress(job.saved_steps)
        print(summary, flush=True)
        return code
    if code:
        # srun answers rank 0's exit code with SIGTERM to the ranks that are still shutting down.
        # If one died of it, srun would report that signal instead of the code.
        ignore_signals()
    # If another rank returned an error, the launcher would kill rank 0 while it saves.
    return 0
