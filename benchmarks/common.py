"""Timing and memory measurement that the benchmarks share."""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import platform
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any

import torch


def clock(device: str = "cpu") -> float:
    """The time, once the device has finished its work."""
    if device.startswith("cuda"):
        torch.cuda.synchronize()
    return perf_counter()


def timed(run: Callable[[], Any], device: str = "cpu") -> float:
    start = clock(device)
    run()
    return clock(device) - start


def interleave(runs: dict[str, Callable[[], Any]], rounds: int) -> dict[str, list[Any]]:
    """Call each in turn, round after round, so that all meet the same noise. Round 0 warms up."""
    results: dict[str, list[Any]] = {name: [] for name in runs}
    for _ in range(rounds + 1):
        for name, run in runs.items():
            results[name].append(run())
    return {name: values[1:] for name, values in results.items()}


def ratio(theirs: Sequence[float], ours: Sequence[float]) -> str:
    """The median of the ratios within each round, and their range."""
    ratios = [a / b for a, b in zip(theirs, ours)]
    return f"{statistics.median(ratios):.2f}× ({min(ratios):.2f}–{max(ratios):.2f})"


def _resident(field: str) -> int:
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return 1024 * int(match[1])


def _peak(make: Callable[..., Callable[[], Any]], args: tuple[Any, ...], device: str) -> float:
    libc = ctypes.CDLL(None)
    libc.mallopt(-3, 1 << 16)  # M_MMAP_THRESHOLD: return freed tensors, so that RSS tracks them
    run = make(*args)
    run()
    gc.collect()
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return (torch.cuda.max_memory_allocated() - before) / 2**20
    libc.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _resident("VmRSS")
    run()
    return (_resident("VmHWM") - before) / 2**20


def peak_memory(make: Callable[..., Callable[[], Any]], *args: Any, device: str = "cpu") -> float:
    """The MiB that the second call of `make(*args)` adds at its peak, in a new Linux process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak, make, args, device).result()


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(device: str = "cpu") -> str:
    if device.startswith("cuda"):
        return f"{torch.cuda.get_device_name()}, torch {torch.__version__}"
    return f"{torch.get_num_threads()} {platform.machine()} cores, torch {torch.__version__}"
