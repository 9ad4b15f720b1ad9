"""One split as a reader found it."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_CLASSES = 1_000_000


@dataclass
class Listing:
    """The reader's labels index `names`. They are `numbered` if the data itself gave the numbers,
    which may then have no names. Otherwise the names are sorted as text. If those are
    themselves numbers, a `legend` may say what each stands for."""

    reader: Any
    names: list[str] | None
    kind: str
    source: str
    passed_over: Counter[str] = field(default_factory=Counter)
    numbered: bool = True
    legend: list[str] | None = None

    def __post_init__(self) -> None:
        if not len(self.reader):
            others = f", only {describe(self.passed_over)}" if self.passed_over else ""
            raise ValueError(f"{self.source} holds no labelled images{others}")
        self.check_labels("its list of names")

    @property
    def unlabelled(self) -> int:
        """How many of the files or rows that were passed over are images that have no class."""
        return sum(count for kind, count in self.passed_over.items() if " without a " in kind)

    def check_labels(self, named_by: str) -> None:
        limit = MAX_CLASSES if self.names is None else len(self.names)
        if (highest := self.reader.labels.max()) >= limit:
            cause = "" if self.names is None else f", as {named_by} has {limit} classes, from 0 on"
            raise ValueError(
                f"{self.source} has the label {highest}; labels must be below {limit}{cause}"
            )


def number_classes(labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each label's place among the sorted names, and those names."""
    # macOS spells accents as two characters, and other systems as one.
    spelled = {label: unicodedata.normalize("NFC", label) for label in set(labels)}
    names = sorted(set(spelled.values()))
    numbers = {name: number for number, name in enumerate(names)}
    return np.fromiter((numbers[spelled[label]] for label in labels), np.int64, len(labels)), names


def encode_labels(labels: Sequence[int | str]) -> tuple[np.ndarray, list[str] | None]:
    """Numbers as they are, with no names. If any label is text, all are taken as names."""
    if any(isinstance(label, str) for label in labels):
        return number_classes([label if isinstance(label, str) else str(label) for label in labels])
    return np.array(labels, dtype=np.int64), None


def as_label(value: Any, where: str) -> int | str | None:
    """A class's number or name, or `None` for an image that has none."""
    if isinstance(value, float) and (value.is_integer() or value != value):
        # pandas stores integers as floats if any is missing.
        value = None if value != value else int(value)
    if not isinstance(value, int | str | None) or (isinstance(value, int) and value >= 2**63):
        raise ValueError(
            f"{where} must hold one class number or name for each image, got {str(value)[:40]}"
        )
    if isinstance(value, int):
        return +value if value >= 0 else None
    return None if value in (None, "", "-1") else value


def describe(counts: Counter[str]) -> str:
    """Counts by kind of file, the commonest first."""
    parts = [f"{count:,} {kind}" for kind, count in counts.most_common(8)]
    rest = sum(count for _, count in counts.most_common()[8:])
    return ", ".join(parts) + (f" and {rest:,} others" if rest else "")
