"""Parquet files with a column of encoded images and one of labels, as on the Hugging Face hub.

Parquet compresses many rows together, so reading one image costs as much as reading a hundred.
Like the hub's own library, this reader therefore copies the images once into a cache.
"""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from deq.config.schema import DataConfig
from deq.data.forms import series
from deq.data.readers.arrow import open_parquet
from deq.data.readers.cache import Lease, cache_entry, cache_folder
from deq.data.readers.listing import Listing, as_label
from deq.data.readers.shards import ShardIndex, read_shards
from deq.data.readers.tables import LABEL_COLUMNS

_IMAGE_COLUMNS = ("image", "img", "jpg", "png", "webp")  # The last three are img2dataset's.


def read_parquet(shards: list[Path], data: DataConfig) -> Listing:
    with open_parquet(shards[0]) as file:
        schema = file.schema_arrow
    image = _column(shards[0], schema, "image", data.image_column, _IMAGE_COLUMNS)
    label = _column(shards[0], schema, "label", data.label_column, LABEL_COLUMNS)
    folder = cache_folder(data.cache)
    entries = {shard: cache_entry(folder, shard, image, label) for shard in shards}
    lease = Lease(folder, shards[0].resolve().with_name(series(shards[0]) or "-"), entries.values())

    def open_shard(shard: Path) -> tuple[Path, ShardIndex]:
        entry = entries[shard]
        store, listed = entry.with_suffix(".images"), entry.with_suffix(".json")
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # some file systems have no locks
                stack.enter_context(FileLock(entry.with_suffix(".lock"), fallback_to_soft=False))
            index = ShardIndex.read(listed)
            if index is None or not store.exists() or store.stat().st_size != index.sizes.sum():
                index = _copy(shard, image, label, store, listed)
        if index.names is None:
            with open_parquet(shard) as file:
                index.stated = _class_names(file.schema_arrow, label)
        return store, index

    listing = read_shards(
        shards, open_shard, f"Parquet files, with their images cached in {folder}"
    )
    listing.reader.lease = lease
    return listing


def _column(shard: Path, schema: Any, role: str, chosen: str | None, usual: tuple[str, ...]) -> str:
    for name in [chosen] if chosen else usual:
        if name in schema.names:
            return name
    raise ValueError(
        f"{shard} has no column {chosen or role}, only {', '.join(schema.names)}; name the "
        f"{role}s' with --data.{role}_column"
    )


def _class_names(schema: Any, label: str) -> list[str] | None:
    with suppress(LookupError, TypeError, ValueError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return [str(name) for name in features[label]["names"]]
    return None


def _rows(shard: Path, image: str, label: str) -> Iterator[tuple[bytes, Any]]:
    with open_parquet(shard) as file:
        for role, name in (("image", image), ("label", label)):
            _column(shard, file.schema_arrow, role, name, ())
        for batch in file.iter_batches(64, columns=[image, label], use_threads=False):
            for cell, value in zip(batch[image].to_pylist(), batch[label].to_pylist()):
                content = cell.get("bytes", cell) if isinstance(cell, dict) else cell
                if not isinstance(content, bytes | None):
                    raise ValueError(f"{shard}: the column {image} must hold images' bytes")
                if content is None and "status" in file.schema_arrow.names:
                    value = None  # img2dataset could not download it.
                yield content or b"", as_label(value, f"{shard}: the column {label}")


def _copy(shard: Path, image: str, label: str, store: Path, listed: Path) -> ShardIndex:
    rows: list[tuple[int, int, int | str]] = []
    passed_over: Counter[str] = Counter()
    partial = store.with_suffix(f".partial{os.getpid()}")  # Another job may be reading the store.
    try:
        with partial.open("wb") as file:
            for content, value in _rows(shard, image, label):
                if value is None:
                    passed_over["rows without a label"] += 1
                    continue
                rows.append((file.tell(), len(content), value))
                file.write(content)
        partial.replace(store)
        index = ShardIndex.of(rows, passed_over)
        # The index is written last, so that it exists only if the copy is whole.
        listed.write_bytes(index.to_bytes())
    except OSError as error:
        raise OSError(
            f"could not copy the images of {shard} to {store.parent} ({error.strerror}); point "
            "--data.cache at a folder with as much room as the data takes"
        ) from None
    finally:
        partial.unlink(missing_ok=True)
    return index
