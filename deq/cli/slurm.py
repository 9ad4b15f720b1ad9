"""What a run tells a batch script, and a user, about its place in a SLURM job."""

from __future__ import annotations

import logging
import os
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

PROGRESS_FILE = "DEQ_PROGRESS_FILE"


def report_progress(steps: int) -> None:
    """Say that the run is unfinished, and how many steps this start has saved. An exit code can't:
    138 also comes from a signal before the first step, and 0 from `run.max_minutes`."""
    if path := os.environ.get(PROGRESS_FILE):
        with suppress(OSError):
            Path(path).write_text(f"{steps}\n")


def report_array_task(seed: int, words: list[str]) -> None:
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        is_chosen = any(word.partition("=")[0] == "--seed" for word in words)
        hint = "" if is_chosen else " For a seed each, pass --seed $SLURM_ARRAY_TASK_ID."
        log.info("Task %s of the array trains with the seed %d.%s", task, seed, hint)
