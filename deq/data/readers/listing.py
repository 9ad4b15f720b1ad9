"""One split as a reader found it, and the numbering of its classes."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from deq._core.checks import nearest
from deq.data.readers.base import Reader

_MAX_CLASSES = 1_000_000


@dataclass
class Listing:
    """The reader's labels index `names`. Without names they are the data's own class numbers."""

    reader: Reader
    names: list[str] | None
    kind: str
    source: str
    passed_over: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        if not len(self.reader):
            others = f", only {describe(self.passed_over)}" if self.passed_over else ""
            raise ValueError(f"{self.source} holds no labelled images{others}")
        if (highest := self.reader.labels.max()) >= len(self.names or range(_MAX_CLASSES)):
            limit = len(self.names or range(_MAX_CLASSES))
            raise ValueError(f"{self.source} has the label {highest}; labels must be below {limit}")

    def label_by(self, classes: Sequence[str]) -> None:
        """Make the labels index `classes`, the names that the model has."""
        labels = self.reader.labels
        if self.names is None:
            if labels.max() >= len(classes):
                raise ValueError(
                    f"{self.source} has the label {labels.max()}, but there are only "
                    f"{len(classes)} training classes, numbered from 0"
                )
        elif self.names != list(classes):  # Equal lists may hold a name twice, as ImageNet's do.
            numbers = {name: number for number, name in enumerate(classes)}
            for name in (self.names[label] for label in np.unique(labels)):
                if name not in numbers:
                    raise ValueError(
                        f"{name} in {self.source} is not one of the {len(classes)} training "
                        f"classes; remove it, or did you mean {nearest(name, classes)}?"
                    )
            self.reader.labels = np.array([numbers.get(name, -1) for name in self.names])[labels]
        self.names = list(classes)


def number_classes(labels: Sequence[str] | np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each label's place among the sorted names, and those names."""
    # macOS spells accents as two characters, and other systems as one.
    spelled = {label: unicodedata.normalize("NFC", label) for label in set(labels)}
    names = sorted(set(spelled.values()))
    numbers = {name: number for number, name in enumerate(names)}
    return np.array([numbers[spelled[label]] for label in labels], dtype=np.int64), names


def unnamed_classes(count: int) -> list[str]:
    """The class names of a checkpoint that came without any."""
    return [f"class_{label}" for label in range(count)]


def report(
    kind: str,
    names: list[str],
    splits: list[tuple[int, str]],
    passed_over: Counter[str],
    notes: list[str],
) -> str:
    """What a run says about its data. `splits` has each split's count of images and its source."""
    some = ", ".join(names[:4]) + (", ..." if names[4:] else "")
    lines = [f"Found {kind}: {len(names):,} classes ({some})"]
    for role, (count, source) in zip(("training", "validation"), splits):
        lines.append(f"  {count:,} {role} images: {source}")
    if passed_over:
        lines.append(f"  passed over: {describe(passed_over)}")
    return "\n".join([*lines, *(f"  {note}" for note in notes)])


def describe(counts: Counter[str]) -> str:
    """Counts by kind of file, the commonest first."""
    parts = [f"{count:,} {kind}" for kind, count in counts.most_common(8)]
    rest = sum(count for _, count in counts.most_common()[8:])
    return ", ".join(parts) + (f" and {rest:,} others" if rest else "")
