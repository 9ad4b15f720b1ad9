"""Start-up time and memory against the number of image files."""

from __future__ import annotations

import os
import statistics
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from common import interleave, machine, table, timed
from PIL import Image

from deq.config.schema import Config, DataConfig
from deq.data.splits import open_splits


def make_files(root: Path, count: int) -> None:
    Image.effect_noise((32, 32), 40).convert("RGB").save(sample := root / "sample.jpg")
    data = sample.read_bytes()
    for index in range(count):
        folder = root / ("val" if index % 11 == 0 else "train") / f"class{index % 100}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{index}.jpg").write_bytes(data)


def start_up(root: str, size: int) -> Callable[[], Any]:
    return lambda: open_splits(Config(data=DataConfig(root=root, image_size=size)))


def allocated(run: Callable[[], Any]) -> float:
    """Peak MiB of Python's and NumPy's allocations. The resident size is too coarse for lists."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main() -> None:
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        roots = {10_000: small, 100_000: large}
        for count, root in roots.items():
            make_files(Path(root), count)
        os.sync()  # or writing them back would run beside the timing
        rows = []
        for size, label in [(224, "listed, at 224 pixels"), (32, "decoded, at 32 pixels")]:
            runs: Any = {n: partial(timed, start_up(root, size)) for n, root in roots.items()}
            times = interleave(runs, 3)
            for count, root in roots.items():
                seconds, memory = statistics.median(times[count]), allocated(start_up(root, size))
                rows.append([label, f"{count:,}", f"{seconds:.3f}", f"{memory:.1f}"])
    print(f"{machine()}\n\n{table(['images are', 'files', 'seconds', 'peak MiB'], rows)}")


if __name__ == "__main__":
    main()
