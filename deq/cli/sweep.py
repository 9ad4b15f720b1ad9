"""Compare methods over seeds, as the SHINE paper does: train a warm-up for each seed, go on from it
with each method, and make a table. The runs take turns, unless docker/sweep.sh submits them.
Flags of training, such as --data.root, go to every run. Run it again to finish a sweep."""

from __future__ import annotations

import argparse
import logging
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from deq.cli import compare, fit, slurm
from deq.cli.arguments import parse_arguments
from deq.cli.streams import forgiving_streams
from deq.config.schema import Config
from deq.config.sweeps import WARM_UP, read_sweep, sweeps
from deq.training import folder
from deq.training.saved_runs import check_would_resume
from deq.training.settings import check_branch
from deq.training.signals import handle_signals, restoring_handlers

log = logging.getLogger(__name__)


@dataclass
class _Run:
    folder: Path
    words: list[str]
    is_warm_up: bool = False


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, one_of = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("sweep", help=f"a YAML file, or one of {', '.join(sweeps())}; it comes first")
    add("-c", "--config", action="append", help="another recipe or config than the sweep's")
    add("--seeds", type=int, nargs="+", help="other seeds than the sweep's")
    one_of("--list", action="store_true", help="only print the runs, with their numbers")
    one_of("--task", type=int, help="only do the run of this number")
    one_of("--table", action="store_true", help="only make the table")
    parser.set_defaults(settings=[])


def run(args: argparse.Namespace) -> int:
    home, runs = _plan(args)
    if args.list:
        for number, each in enumerate(runs):
            print(number, each.folder.name, shlex.join(each.words).replace("\n", " "))
        return 0
    if args.task is not None:
        if not 0 <= args.task < len(runs):
            raise ValueError(f"--task must be from 0 to {len(runs) - 1}, got {args.task}")
        with forgiving_streams():
            return fit.run(runs[args.task].words)
    failed: list[_Run] = []
    if not args.table and (code := _take_turns(runs, failed)) is not None:
        return code
    groups = compare.report([each.folder for each in runs if not each.is_warm_up], home)
    return int(bool(failed) or any(group.left_out for group in groups))


def _plan(args: argparse.Namespace) -> tuple[Path, list[_Run]]:
    """The sweep's folder and its runs, the warm-ups first. It raises for any wrong setting."""
    sweep = read_sweep(args.sweep)
    seeds = list(dict.fromkeys(args.seeds or sweep.seeds))
    shared = [*(f"--config={name}" for name in args.config or sweep.configs), *args.settings]
    for words in (args.settings, *sweep.methods.values()):
        if taken := {"--seed", "--run.branch"} & {word.partition("=")[0] for word in words}:
            raise ValueError(f"the sweep sets {taken.pop()} itself; its own flag is --seeds")
    base = parse_arguments(shared)[0]
    folder.check_name(base.run)
    home = Path(base.run.root, base.run.name or sweep.name).expanduser()
    warms_up = bool(base.deq.warmup_steps and base.deq.warmup_share)
    configs = {WARM_UP: base}
    for name, flags in sweep.methods.items():
        try:
            configs[name] = parse_arguments([*shared, *flags])[0]
            if warms_up:
                _check_shares_warm_up(base, configs[name])
        except ValueError as error:
            raise ValueError(f"the method {name}: {error}") from None

    def make(name: str, seed: int, flags: list[str]) -> _Run:
        if args.task is None:  # Otherwise the table would show an earlier sweep's results.
            check_would_resume(replace(configs[name], seed=seed), home / f"{name}-seed{seed}")
        own = [f"--seed={seed}", f"--run.root={home}", f"--run.name={name}-seed{seed}"]
        return _Run(home / f"{name}-seed{seed}", [*shared, *flags, *own], name == WARM_UP)

    trunks = {seed: make(WARM_UP, seed, ["--run.warmup_only=true"]) for seed in seeds if warms_up}
    runs = list(trunks.values())
    # Seed by seed, so that a slow hour of the machine doesn't fall on one method.
    for seed in seeds:
        start = [f"--run.branch={trunks[seed].folder / folder.WARMUP}"] if warms_up else []
        start.append("--run.warmup_only=false")
        runs += [make(name, seed, [*flags, *start]) for name, flags in sweep.methods.items()]
    return home, runs


def _check_shares_warm_up(base: Config, config: Config) -> None:
    check_branch(base.to_dict(), config)
    for key in ("warmup_steps", "warmup_share", "warmup_depth"):
        if getattr(config.deq, key) != getattr(base.deq, key):
            raise ValueError(f"all methods share one warm-up, so deq.{key} can't differ")


def _take_turns(runs: list[_Run], failed: list[_Run]) -> int | None:
    """Give each run a process, so that it has its own peak of memory and can start its ranks.
    Return an exit code if the sweep can't go on."""
    for number, each in enumerate(runs, 1):
        log.info("\nRun %d of %d: %s", number, len(runs), each.folder)
        code, saved_steps = _in_a_process(each.words)
        if saved_steps is not None:
            slurm.report_progress(saved_steps)
        if saved_steps is not None or code > 128 or (code and each.is_warm_up):
            log.info("The sweep is unfinished. To go on with it, run the same command.")
            return code
        if code:
            log.error("%s has failed, and the sweep goes on.", each.folder)
            failed.append(each)
    return None


def _in_a_process(words: list[str]) -> tuple[int, int | None]:
    """The exit code, and the steps that the run has saved if it was stopped."""
    with tempfile.TemporaryDirectory(prefix="deq-") as scratch, restoring_handlers():
        progress = Path(scratch, "progress")
        process = subprocess.Popen(
            [sys.executable, "-m", "deq.cli", *words],
            env=os.environ | {slurm.PROGRESS_FILE: str(progress)},
        )
        received = [0]

        def pass_on(number: int, _: object) -> None:
            received[0] = number
            if number != signal.SIGINT:  # The terminal sends Ctrl-C to both.
                process.send_signal(number)

        handle_signals(pass_on)
        code = process.wait()
        saved_steps = int(progress.read_text()) if progress.exists() else None
    # A run that the system has killed counts as failed, and the sweep goes on.
    return (128 + received[0] if received[0] else 1 if code < 0 else code), saved_steps
