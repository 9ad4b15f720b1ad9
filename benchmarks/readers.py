"""Images a second at 224 pixels for each reader, beside torchvision's ImageFolder, and memory.

Every contender decodes the same JPEGs in one process, in a shuffled order, takes a random resized
crop and a flip, and gives normalised batches of 64. The files are in the page cache.
"""

from __future__ import annotations

import argparse
import io
import multiprocessing
import re
import statistics
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import torch
import webdataset
from common import interleave, machine, ratio, table, timed
from PIL import Image
from pyarrow import parquet
from torchvision import datasets, transforms

from deq.training import DataModule

FORMS = {"class folders": "folders", "WebDataset": "tars", "Parquet": "parquet"}
BATCH = 64


def photos(width: int, height: int) -> list[bytes]:
    """JPEGs with about as many bytes a pixel as ImageNet's."""
    generator, made = np.random.default_rng(0), []
    for _ in range(16):
        coarse = generator.integers(256, size=(height // 3, width // 3, 3), dtype=np.uint8)
        Image.fromarray(coarse).resize((width, height)).save(
            buffer := io.BytesIO(), "JPEG", quality=88
        )
        made.append(buffer.getvalue())
    return made


def write_forms(root: Path, count: int, images: list[bytes]) -> None:
    for name in FORMS.values():
        (root / name).mkdir(parents=True)
    for split, size in (("train", count), ("validation", 8)):
        rows = [(images[index % len(images)], index % 4) for index in range(size)]
        with webdataset.TarWriter(str(root / f"tars/set-{split}-0000.tar")) as shard:
            for index, (content, label) in enumerate(rows):
                (folder := root / f"folders/{split}/{label}").mkdir(parents=True, exist_ok=True)
                (folder / f"{index}.jpg").write_bytes(content)
                shard.write({"__key__": str(index), "jpg": content, "cls": label})
        # A suffix makes each image unique, so that Parquet can't store the repeats once.
        cells = [{"bytes": content + bytes(str(i), "ascii")} for i, (content, _) in enumerate(rows)]
        columns = pyarrow.table({"image": cells, "label": [label for _, label in rows]})
        path = root / f"parquet/{split}-00000-of-00001.parquet"
        parquet.write_table(columns, path, row_group_size=100)  # as the hub does


def ours(root: Path, form: str) -> Iterable[Any]:
    settings = {"image_size": 224, "augment": "resized_crop", "workers": 0, "cache": root / "cache"}
    return DataModule(root / form, batch_size=BATCH, **settings).train_dataloader()


def torchvisions(root: Path) -> Iterable[Any]:
    steps = [transforms.RandomResizedCrop(224), transforms.RandomHorizontalFlip()]
    steps += [transforms.ToTensor(), transforms.Normalize([0.5] * 3, [0.25] * 3)]
    data = datasets.ImageFolder(root / "folders/train", transforms.Compose(steps))
    return torch.utils.data.DataLoader(data, BATCH, shuffle=True, drop_last=True)


def epoch(batches: Iterable[Any]) -> Callable[[], None]:
    def run() -> None:
        for _ in batches:
            pass

    return run


def peak_of_a_first_epoch(root: Path, form: str) -> float:
    """The MiB that indexing and one epoch add to a new process, at their peak."""

    def resident(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    torch.set_num_threads(1)
    before = resident("VmRSS")
    epoch(ours(root, form))()
    return resident("VmHWM") - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=384)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--memory", action="store_true", help="measure memory instead, at two sizes"
    )
    args = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        root, images = Path(scratch), photos(500, 375)
        print(f"{machine()}; {statistics.mean(map(len, images)) / 1e3:.0f} kB an image\n")
        if args.memory:
            memory(root, args.images, images)
            return
        write_forms(root, args.images, images)
        loaders = {"ImageFolder": torchvisions(root)}
        loaders |= {label: ours(root, form) for label, form in FORMS.items()}
        runs = {label: partial(timed, epoch(batches)) for label, batches in loaders.items()}
        times, count = interleave(runs, args.rounds), args.images // BATCH * BATCH
    rows = [
        [label, f"{count / statistics.median(seconds):.0f}", ratio(times["ImageFolder"], seconds)]
        for label, seconds in times.items()
    ]
    print(table(["reader", "images a second", "against ImageFolder"], rows))


def memory(root: Path, count: int, images: list[bytes]) -> None:
    sizes, rows = (count, 10 * count), []
    for size in sizes:
        write_forms(root / str(size), size, images)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["deq.training.datamodule", "pyarrow.parquet"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for label, form in FORMS.items():
            peaks = (pool.submit(peak_of_a_first_epoch, root / str(size), form) for size in sizes)
            rows.append([label, *(f"{peak.result():.0f}" for peak in peaks)])
    print(table(["peak MiB", *(f"{size:,} images" for size in sizes)], rows))


if __name__ == "__main__":
    main()
