"""The one list of classes, and how each split's labels are mapped onto it."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from deq._core.advice import log_warning
from deq._core.checks import nearest
from deq.config.yaml_files import read_text
from deq.data.readers.listing import MAX_CLASSES, Listing


def read_class_names(path: Path) -> list[str] | None:
    """A text file of one name a line, or `None` if it has none."""
    lines = read_text(path).rstrip("\x1a").splitlines()
    names = _without_remarks(lines)
    if unclear := [x for x in map(str.strip, lines) if re.match(r"#[^\s#]", x) and x not in names]:
        log_warning(f"{unclear[0]} in {path} is taken as a comment", "the-classes-are-in-doubt")
    if not names:
        log_warning(f"{path} names no classes, so they go by number", "the-classes-are-in-doubt")
    return names or None


def _without_remarks(lines: Iterable[str]) -> list[str]:
    names = [name for line in lines if (name := unicodedata.normalize("NFC", line).strip())]
    if all(re.fullmatch(r"#\S+", name) for name in names):  # hashtags, or colours
        return names
    names = [re.sub(r"\s+#\s.*", "", name) for name in names if not re.match(r"#\D", name)]
    return [name for name in names if name != "__ignore__"]  # labelme's class −1


def unnamed_classes(count: int) -> list[str]:
    """The class names of a checkpoint that came without any."""
    return [f"class_{label}" for label in range(count)]


def numbered_classes(count: int) -> list[str]:
    return [str(label) for label in range(count)]


def _values(names: Sequence[str]) -> list[int] | None:
    """The numbers that the names spell, if each spells another."""
    if not all(re.fullmatch(r"[0-9]{1,18}", name) for name in names):
        return None
    values = list(map(int, names))
    return values if len(set(values)) == len(values) else None


def own_classes(train: Listing, val: Listing, count: int | None) -> list[str]:
    """The training split's classes: in their stated order, or else sorted, numbers by value."""
    if train.names is not None:
        is_numbers = not train.numbered and _values(train.names) is not None
        return sorted(train.names, key=int) if is_numbers else train.names
    if (count or 0) > MAX_CLASSES:
        raise ValueError(f"data.num_classes must be at most {MAX_CLASSES:,} for numbered labels")
    # The last classes may be missing from a part of a numbered set.
    highest = max(int(split.reader.labels.max()) for split in (train, val) if split.names is None)
    return numbered_classes(max(highest + 1, count or 0))


def in_known_order(names: list[str], known: Iterable[Sequence[str]]) -> list[str]:
    """Any checkpoint's list of the same classes, since its weights are in that order."""
    same = (each for each in known if sorted(each) == sorted(names) or _is_misread(each, names))
    return list(next(same, names))


def _is_misread(classes: Sequence[str], names: Sequence[str]) -> bool:
    """Earlier releases took a file's blank lines and comments for classes."""
    return _without_remarks(classes) == list(names)


def label_by(listing: Listing, classes: Sequence[str]) -> None:
    """Make a split's labels index `classes`."""
    labels = listing.reader.labels
    used = np.flatnonzero(np.bincount(labels)).tolist()
    table = np.full(used[-1] + 1, -1)
    table[used] = class_numbers(listing, used, classes)
    listing.reader.labels = table[labels]


def class_numbers(listing: Listing, used: Sequence[int], classes: Sequence[str]) -> list[int]:
    """For each of a split's own labels, the place of its class among `classes`."""
    names, count = listing.names, len(classes)
    if names is None:
        return _by_number(used, classes, listing.source)
    # Equal lists may hold a name twice, as ImageNet's do.
    if names == list(classes) or (listing.numbered and _is_misread(classes, names)):
        return list(used)
    wanted, places = [names[label] for label in used], {name: at for at, name in enumerate(classes)}
    if all(name in places for name in wanted):
        if twice := [name for name, n in Counter(classes).items() if n > 1 and name in wanted]:
            raise ValueError(
                f"two classes are called {twice[0]}, so {listing.source} can't be matched to them "
                "by name; list its classes in the same order, or give each a name of its own"
            )
        return [places[name] for name in wanted]
    is_unnamed, values = list(classes) == unnamed_classes(count), _values(names)
    if values is not None and listing.legend and set(listing.legend) & set(classes):
        if max(values) >= len(listing.legend):
            raise ValueError(f"the classes.txt of {listing.source} has no line for {max(values)}")
        named = copy.copy(listing)
        named.names, named.legend, named.numbered = listing.legend, None, True
        return class_numbers(named, [values[label] for label in used], classes)
    is_counted = values is not None and (0 in values or _values(classes) is not None)
    if values is not None and is_counted and not listing.numbered:
        return _by_number([values[label] for label in used], classes, listing.source, named=True)
    if is_unnamed or (listing.numbered and list(classes) == numbered_classes(count)):
        if len(names) != count:
            raise ValueError(f"the data has {len(names)} classes, but the model {count}")
        if listing.numbered or values is None or values == sorted(values):
            return list(used)
    if values is not None:
        raise ValueError(
            f"the classes of {listing.source} are numbers that don't begin at 0, so it is unclear "
            "which of the model's each stands for; number them from 0, or use the model's names"
        )
    name = next(name for name in wanted if name not in places)
    raise ValueError(
        f"{name} in {listing.source} is not one of the {count} training classes; remove it, or did "
        f"you mean {nearest(name, classes)}?"
    )


def _by_number(
    numbers: Sequence[int], classes: Sequence[str], source: str, named: bool = False
) -> list[int]:
    """A number may be a class's name, or its place from 0. `named` ones were given as names."""
    spelled = {int(name): at for at, name in enumerate(classes) if _values([name])}
    by_name = [spelled[n] for n in numbers] if all(n in spelled for n in numbers) else None
    by_place = list(numbers) if max(numbers) < len(classes) else None
    all_spelled = len(spelled) == len(classes)
    if all_spelled and (named or max(spelled) < len(classes)):
        by_place = None
    if by_name and by_place and by_name != by_place:
        number, at = next(pair for pair in zip(by_place, by_name) if pair[0] != pair[1])
        raise ValueError(
            f"the label {number} in {source} may mean the class called {classes[at]}, or the one "
            f"in place {number} from 0, which is {classes[number]}; put a classes.txt beside it "
            "whose lines name the labels 0, 1 and so on"
        )
    if found := by_name or by_place:
        return found
    if all_spelled and max(spelled) >= len(classes):
        stray = next(number for number in numbers if number not in spelled)
        raise ValueError(f"{source} has the label {stray}, which is none of the training classes")
    raise ValueError(
        f"{source} has the label {max(numbers)}, but there are only {len(classes)} training "
        "classes, numbered from 0"
    )


def is_matched_by_place(listing: Listing, classes: Sequence[str]) -> bool:
    """Whether only their order ties a split's numbers to named classes."""
    has_numbers = listing.names is None or _values(listing.names) is not None
    return has_numbers and not listing.legend and not any(_values([name]) for name in classes)
