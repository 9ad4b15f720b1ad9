"""What `deq-train preview` says beyond a run's short report. It reads many files."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from deq.data.found import Found
from deq.data.images import Preprocess, UnreadableImage

_MOST_ROWS, _SAMPLE = 40, 200
_ANY = Preprocess(1, 1.0, (0.5,), (0.5,))


def class_table(found: Found) -> list[str]:
    """Each class with its counts. Of very many, the first ones and the rarest."""
    train, val = found.counts(found.train), found.counts(found.val)
    shown = np.arange(len(train))
    if len(train) > _MOST_ROWS:
        shown = np.union1d(
            shown[: _MOST_ROWS // 2], np.argsort(train, kind="stable")[: _MOST_ROWS // 2]
        )
    unit = "pixels" if found.has_masks else "images"
    lines = [f"{'label':>7}{f'training {unit}':>18}{'validation':>14}  class"]
    lines += [f"{at:>7}{train[at]:>18,}{val[at]:>14,}  {found.classes[at]}" for at in shown]
    if len(shown) < len(train):
        lines.append(f"  These are the first and the rarest of {len(train):,} classes.")
    return lines


def suspicions(found: Found, most: int) -> Iterator[str]:
    """What may spoil a run or flatter its score. It compares `most` files of each split."""
    train, val = found.counts(found.train), found.counts(found.val)
    for role, counts in (("training", train), ("validation", val)):
        if len(empty := np.flatnonzero(counts == 0)):
            name = found.classes[empty[0]]
            yield f"{len(empty):,} class(es) are missing from {role}, such as {name}."
    if not found.has_masks and train.max() > 20 * (fewest := train[train > 0].min()):
        yield f"The classes are unbalanced: they have from {fewest:,} to {train.max():,} images."
    alike: dict[str, str] = {}
    for name in found.classes:
        is_number = re.fullmatch(r"-?\d+(\.\d+)?", name)  # Its sign and point matter.
        plain = name if is_number else "".join(filter(str.isalnum, name.casefold())) or name
        if (other := alike.setdefault(plain, name)) != name:
            yield f"The classes {other!r} and {name!r} may be one."
    yield from _repeats(found, most)
    yield from _unreadable(found)
    if found.has_masks and len(found.classes) > 4 and _is_smeared(found.train.reader):
        yield "Most labels change by just one at an edge, as if the masks had been JPEGs."


def _spread(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most), dtype=int).tolist()


def _digests(reader: Any, most: int) -> Iterator[tuple[bytes, int]]:
    indices = _spread(len(reader), most)
    for index in tqdm(indices, "Comparing files", leave=False, delay=2, disable=None):
        with suppress(OSError):
            if content := reader.content(index):
                yield hashlib.blake2b(content, digest_size=16).digest(), index


def _repeats(found: Found, most: int) -> Iterator[str]:
    train, val = found.train.reader, found.val.reader
    first: dict[bytes, int] = {}
    pairs = [(first.setdefault(digest, index), index) for digest, index in _digests(train, most)]
    if clashes := [(a, b) for a, b in pairs if train.labels[a] != train.labels[b]]:
        a, b = map(train.name, clashes[0])
        yield f"{len(clashes):,} training file(s) occur in another class: {a} is the same as {b}."
    if leaks := [
        (first[digest], index) for digest, index in _digests(val, most) if digest in first
    ]:
        a, b = train.name(leaks[0][0]), val.name(leaks[0][1])
        yield f"{len(leaks):,} validation file(s) are in both splits: {b} is the same as {a}."


def _unreadable(found: Found) -> Iterator[str]:
    for role, split in (("training", found.train), ("validation", found.val)):
        failures, tried = [], _spread(len(split.reader), _SAMPLE)
        for index in tried:
            try:
                _ANY.convert(split.reader.image(index))
            except UnreadableImage as error:
                failures.append(error)
        if failures:
            yield f"{len(failures)} of {len(tried)} {role} images are unreadable: {failures[0]}."


def _is_smeared(reader: Any) -> bool:
    """Real classes border on any others, whatever their numbers."""
    small = total = 0
    for index in _spread(len(reader), _SAMPLE // 10):
        with suppress(UnreadableImage):
            jumps = np.abs(np.diff(reader.mask(index), axis=1))
            small, total = small + (jumps == 1).sum(), total + (jumps > 0).sum()
    return total > 500 and small > 0.55 * total
