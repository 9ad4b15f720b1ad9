"""What one call of the default layer goes through, and the memory that it takes.

With --trace it also lists the package's functions in the order in which they are first called.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import deq

ROOT = Path(deq.__file__).parent


def functions(run: Callable[[], Any]) -> dict[tuple[str, str], int]:
    """The depth at which each of the package's functions is first called, by file and name."""
    found: dict[tuple[str, str], int] = {}

    def note(frame: Any, event: str, _: Any) -> None:
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(str(ROOT)) and code.co_name[0] != "<":
            depth, outer = 0, frame
            while outer is not None:
                depth += outer.f_code.co_filename.startswith(str(ROOT))
                outer = outer.f_back
            key = str(Path(code.co_filename).relative_to(ROOT)), code.co_qualname
            found.setdefault(key, depth)

    sys.setprofile(note)
    try:
        run()
    finally:
        sys.setprofile(None)
    return found


def peak_bytes(run: Callable[[], Any]) -> int:
    """The most that torch has handed out at once, which is how a GPU would count it."""
    activities = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=activities, profile_memory=True) as profile:
        run()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    sizes = [size for _, size in sorted((event.start_ns(), event.nbytes()) for event in events)]
    return int(torch.tensor(sizes).cumsum(0).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trace", action="store_true")
    trace = parser.parse_args().trace
    torch.manual_seed(0)
    linear, x = torch.nn.Linear(256, 256), torch.randn(256, 256)

    def cell(z: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return torch.tanh(0.5 * linear(z) + x)

    def call() -> None:
        deq.DEQ(cell)(x).square().mean().backward()

    def ordinary_layers() -> None:
        z = torch.zeros_like(x)
        for _ in range(30):
            z = cell(z, x)
        z.square().mean().backward()

    found = functions(call)
    for (file, name), depth in found.items() if trace else ():
        print(f"{'  ' * depth}{name} ({file})")
    files = {file for file, _ in found}
    print(f"{len(found)} functions in {len(files)} files, {max(found.values())} deep")
    ours, plain = (peak_bytes(run) / x.nbytes for run in (call, ordinary_layers))
    print(f"a peak of {ours:.0f} states, where 30 ordinary layers take {plain:.0f}")


if __name__ == "__main__":
    main()
