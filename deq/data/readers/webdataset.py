"""WebDataset's tar shards, in which a sample is an image and a file with its label."""

from __future__ import annotations

import itertools
import json
import posixpath
import re
import tarfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from deq.config.schema import DataConfig
from deq.data.files import ending, is_image
from deq.data.readers.cache import cache_entry, cache_folder, remove_outdated
from deq.data.readers.listing import Listing, as_label
from deq.data.readers.shards import ShardIndex, read_shards
from deq.data.readers.tables import LABEL_COLUMNS

_WORTH_CACHING = 2**22  # bytes; a smaller shard is indexed in a moment


def read_webdataset(shards: list[Path], data: DataConfig) -> Listing:
    chosen = [data.label_column] if data.label_column else []

    def open_shard(shard: Path) -> tuple[Path, ShardIndex]:
        if shard.stat().st_size < _WORTH_CACHING:
            return shard, _index(shard, chosen)
        entry = cache_entry(cache_folder(data.cache), shard, *chosen)
        index = ShardIndex.read(entry.with_suffix(".json"))
        if index is None or not len(index.labels):  # Earlier releases found no labels in JSON.
            index = _index(shard, chosen)
            # The cache only saves time: half an index is ignored, and no job reads one twice.
            with suppress(OSError):
                remove_outdated(entry)
                entry.with_suffix(".json").write_bytes(index.to_bytes())
        return shard, index

    return read_shards(shards, open_shard, "WebDataset shards")


def _index(shard: Path, chosen: list[str]) -> ShardIndex:
    try:
        with shard.open("rb") as file, tarfile.open(fileobj=file, mode="r:") as archive:
            index = _samples(archive, chosen or LABEL_COLUMNS)
            # tarfile takes a missing or damaged header for the end of the archive.
            file.seek(archive.offset)
            if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it ends too early")
    except tarfile.TarError as error:
        raise ValueError(
            f"{shard} is truncated, damaged or compressed ({error}); a shard must be a plain tar"
        ) from None
    return index


def _samples(archive: tarfile.TarFile, keys: Sequence[str]) -> ShardIndex:
    members = [m for m in archive if m.isfile() and posixpath.basename(m.name)[0] != "."]
    rows: list[tuple[int, int, int | str]] = []
    passed_over: Counter[str] = Counter()
    # img2dataset puts the label among each sample's other data, in JSON.
    kind = ".cls" if any(member.name.lower().endswith(".cls") for member in members) else ".json"
    for sample in _by_sample(members, kind):
        image = next((member for member in sample if is_image(member.name)), None)
        cls = next((member for member in sample if member.name.lower().endswith(kind)), None)
        label = _label(archive, cls, keys) if image and cls else None
        if image and label is not None:
            rows.append((image.offset_data, image.size, label))
            sample = [member for member in sample if member not in (image, cls)]
        for member in sample:
            unlabelled = f" without a .cls file or {keys[0]} in JSON" if member is image else ""
            passed_over[ending(member.name) + unlabelled] += 1
    return ShardIndex.of(rows, passed_over)


def _by_sample(members: list[tarfile.TarInfo], kind: str) -> list[list[tarfile.TarInfo]]:
    """Files that share a name but for the ending, in the order of the archive."""

    def key(member: tarfile.TarInfo) -> str:
        folder, name = posixpath.split(member.name)
        return posixpath.join(folder, name.partition(".")[0])

    runs = [list(run) for _, run in itertools.groupby(members, key)]
    counts = [sum(member.name.lower().endswith(kind) for member in run) for run in runs]
    if all(count == 1 and len(run) > 1 for count, run in zip(counts, runs)):
        return runs
    # Plain `tar` doesn't keep a sample's files together, and names may have dots of their own.
    samples: dict[str, list[tarfile.TarInfo]] = {}
    labelled = {posixpath.splitext(m.name)[0] for m in members if m.name.lower().endswith(kind)}
    for member in members:
        stem = posixpath.splitext(member.name)[0]
        samples.setdefault(stem if stem in labelled else key(member), []).append(member)
    return list(samples.values())


def _label(
    archive: tarfile.TarFile, member: tarfile.TarInfo, keys: Sequence[str]
) -> int | str | None:
    file = archive.extractfile(member)
    if file and member.name.lower().endswith(".json"):
        try:
            found = {**json.loads(file.read(2**20))}
        except (ValueError, TypeError, RecursionError):
            return None
        key = next((key for key in keys if key in found), "")
        return as_label(found.get(key), f"{archive.name!s}: {key} in {member.name}")
    text = file.read(256).decode("utf-8-sig", "replace").strip() if file else ""
    if re.fullmatch(r"-?\d{1,18}", text):
        return int(text) if int(text) >= 0 else None  # -1 marks an image without a label
    return text or None
