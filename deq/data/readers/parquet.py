"""Parquet files with a column of encoded images and one of labels, as on the Hugging Face hub.

Parquet compresses many rows together, so reading one image costs as much as reading a hundred.
Like the hub's own library, this reader therefore copies the images once into a cache.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from deq.config.schema import DataConfig
from deq.data.readers.cache import cache_entry, cache_folder, remove_outdated
from deq.data.readers.listing import Listing
from deq.data.readers.shards import ShardIndex, read_shards


def read_parquet(shards: list[Path], data: DataConfig) -> Listing:
    with _open(shards[0]) as file:
        schema = file.schema_arrow
    image = _column(shards[0], schema, "image", data.image_column, ("image", "img"))
    label = _column(
        shards[0], schema, "label", data.label_column, ("label", "labels", "fine_label")
    )
    folder, names = cache_folder(data.cache), _class_names(schema, label)

    def open_shard(shard: Path) -> tuple[Path, ShardIndex]:
        with _open(shard) as file:
            if _class_names(file.schema_arrow, label) != names:
                raise ValueError(f"{shard} numbers its classes differently from {shards[0].name}")
        entry = cache_entry(folder, shard, image, label)
        store, listed = entry.with_suffix(".images"), entry.with_suffix(".json")
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # some file systems have no locks
                stack.enter_context(FileLock(entry.with_suffix(".lock"), fallback_to_soft=False))
            index = ShardIndex.read(listed)
            if index is None or not store.exists() or store.stat().st_size != index.sizes.sum():
                remove_outdated(entry)
                index = _copy(shard, image, label, store, listed)
        return store, index

    kind = f"Parquet files, with their images cached in {folder}"
    return read_shards(shards, open_shard, kind, names)


@contextmanager
def _open(shard: Path) -> Iterator[Any]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(f"{shard} needs pyarrow; run `pip install pyarrow`") from None
    try:
        # With a buffer, a row group is read a page at a time rather than whole.
        with pyarrow.parquet.ParquetFile(shard, buffer_size=2**20, pre_buffer=False) as file:
            yield file
    except (pyarrow.ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # the system's fault, and not the file's
            raise
        raise ValueError(f"{shard} is truncated, damaged or not Parquet ({error})") from None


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
    with _open(shard) as file:
        for role, name in (("image", image), ("label", label)):
            _column(shard, file.schema_arrow, role, name, ())
        for batch in file.iter_batches(64, columns=[image, label], use_threads=False):
            for cell, value in zip(batch[image].to_pylist(), batch[label].to_pylist()):
                content = cell.get("bytes", cell) if isinstance(cell, dict) else cell
                if not isinstance(content, bytes | None):
                    raise ValueError(f"{shard}: the column {image} must hold images' bytes")
                if isinstance(value, float) and value.is_integer():
                    # pandas stores integers as floats if any is missing.
                    value = int(value)
                if not isinstance(value, int | str | None):
                    raise ValueError(
                        f"{shard}: the column {label} must hold one class number or name for "
                        f"each image, got {str(value)[:40]}"
                    )
                yield content or b"", value


def _copy(shard: Path, image: str, label: str, store: Path, listed: Path) -> ShardIndex:
    rows: list[tuple[int, int, int | str]] = []
    passed_over: Counter[str] = Counter()
    try:
        with store.open("wb") as file:
            for content, value in _rows(shard, image, label):
                if value in (None, "") or (isinstance(value, int) and value < 0):
                    passed_over["rows without a label"] += 1
                    continue
                rows.append(
                    (file.tell(), len(content), value if isinstance(value, str) else +value)
                )
                file.write(content)
        index = ShardIndex.of(rows, passed_over)
        # The index is written last, so that it exists only if the copy is whole.
        listed.write_bytes(index.to_bytes())
    except OSError as error:
        store.unlink(missing_ok=True)
        raise OSError(
            f"could not copy the images of {shard} to {store.parent} ({error.strerror}); point "
            "--data.cache at a folder with as much room as the data takes"
        ) from None
    return index
