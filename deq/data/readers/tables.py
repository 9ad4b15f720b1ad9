"""Images whose labels are in a table: Hugging Face's metadata files, img2dataset's, Kaggle's
ImageNet and Tiny ImageNet."""

from __future__ import annotations

import csv
import io
import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from deq._core.advice import log_warning
from deq.config.yaml_files import read_text
from deq.data.files import is_image
from deq.data.readers.arrow import open_parquet
from deq.data.readers.base import FileReader
from deq.data.readers.folder import list_images
from deq.data.readers.listing import Listing, as_label, encode_labels

METADATA = ("metadata.csv", "metadata.jsonl", "metadata.parquet")
LABEL_COLUMNS = ("label", "labels", "fine_label", "class", "cls", "category")
_FILE_COLUMNS = ("file_name", "filename", "image_file_name", "image", "image_path", "file", "path")

_BEFORE_HEADER = re.compile(r'\A(?:[\s,;|"]*(?:sep=.[\s,;|"]*)?[\r\n])?')
"""Empty rows, and the line in which Excel may name the separator."""
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(VALUE|REF|DIV/0|NULL|NUM|SPILL|CALC)!)")
_WRITTEN_LIST = re.compile(r"""\[(['"].*['"]|[\d\s,.-]*)\]""")
"""As pandas writes a list into a cell."""

Label = int | str | None


def read_tables(folder: Path, tables: tuple[Path, ...], column: str | None) -> Listing:
    """Every image in `folder` must have a row. A row without a label leaves its image out."""
    passed_over: Counter[str] = Counter()
    paths, (table, *_) = list(list_images(folder, passed_over)), tables
    passed_over -= Counter(each.suffix for each in tables if each.parent == folder)
    labels = _labels_by_image(folder, tables, column)
    if table.name in METADATA and (split := _column(_header(table), ["split"])):
        inside = [
            row for row in _rows(table) if any(_named(table, v) in labels for v in row.values())
        ]
        if len({row.get(split) for row in inside}) > 1:
            log_warning(
                f"The column {split} of {table} is not used, so all of {folder} is one split; put "
                "each split's images in a folder of its name",
                "the-layout-is-in-doubt",
            )
    keys = [_path(path) if table.name in METADATA else _stem(path) for path in paths]
    if unlabelled := [path for path, key in zip(paths, keys) if key not in labels]:
        raise ValueError(
            f"{table} has no label for {len(unlabelled)} of the {len(paths)} images, such as "
            f"{unlabelled[0]}"
        )
    if absent := sorted(labels.keys() - set(keys)):
        log_warning(
            f"{len(absent)} images of {table} are missing, such as {absent[0]}",
            "images-are-left-out",
        )
    rows = [(path, label) for path, key in zip(paths, keys) if (label := labels[key]) is not None]
    passed_over += Counter({"images without a label": len(paths) - len(rows)})
    numbers, names = encode_labels([label for _, label in rows])
    reader = FileReader([path for path, _ in rows], numbers)
    kind = f"images labelled by {table.name}"
    return Listing(reader, names, kind, str(folder), passed_over, numbered=names is None)


def other_classes_than_folders(tables: tuple[Path, ...], folder: Path) -> str | None:
    """The table's column of labels, if that sorts the images otherwise than their folders do."""
    if (column := _column(_header(tables[0]), LABEL_COLUMNS)) is None:
        return None
    try:
        labels = _labels_by_image(folder, tables, column)
    except ValueError:  # It holds something else, such as boxes.
        return None
    start = len(_path(folder)) + 1
    pairs = {(key[start:].partition("/")[0], label) for key, label in labels.items()}
    return column if any(len(set(side)) < len(pairs) for side in zip(*pairs)) else None


def unknown_columns(table: Path) -> list[str]:
    """The columns that may hold labels, if none of a metadata file's has a usual name for them."""
    header = _header(table)
    if table.name not in METADATA or _column(header, LABEL_COLUMNS):
        return []
    return [name for name in header if name and name != _column(header, _FILE_COLUMNS)]


def _labels_by_image(
    folder: Path, tables: tuple[Path, ...], column: str | None
) -> dict[str, Label]:
    labels: dict[str, Label] = {}
    inside = os.path.join(_path(folder), "")
    for table in tables:
        for key, label in _labelled(table, column):
            if table.name in METADATA and not key.startswith(inside):  # of another split
                continue
            if labels.setdefault(key, label) != label:
                raise ValueError(f"{table}: {key} already has another class")
    return labels


def _labelled(table: Path, chosen: str | None) -> Iterator[tuple[str, Label]]:
    if table.name not in METADATA and table.suffix != ".parquet":
        # Neither names nor classes hold a separator, so any that a spreadsheet chose will do.
        lines = (re.findall(r"[^\s,;|\"']+", line) for line in read_text(table).splitlines())
        # A header has no image's number.
        yield from ((_stem(w[0]), w[1]) for w in lines if len(w) > 1 and re.search(r"\d", w[0]))
        return
    files = _FILE_COLUMNS if table.name in METADATA else ("key",)
    name = column = None
    for row in _rows(table):
        name = name or _column(row, files)
        column = column or _column(row, [chosen] if chosen else LABEL_COLUMNS)
        if name is None or column is None:
            lacks = f"{chosen or 'label'}; name the labels' with --data.label_column"
            has = f"{table} has the columns {', '.join(map(str, row))}"
            raise ValueError(f"{has}, but no {lacks if name else files[0]}")
        cell, file = row.get(column), row.get(name)
        label = as_label(_as_meant(cell), f"{table}: the column {column}")
        if table.name in METADATA and file:
            yield _named(table, file), label
        elif file and row.get("status", "success") == "success":  # img2dataset lists its failures.
            yield str(file), label


def _as_meant(cell: Any) -> Any:
    """Text that stands for a missing value or for a list is no name of a class."""
    if isinstance(cell, str) and _WRITTEN_LIST.fullmatch(cell):
        return [part.strip(" '\"") for part in cell[1:-1].split(",")]
    return None if isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell) else cell


def _column(row: Collection[str], names: Iterable[str]) -> str | None:
    spelled = {re.sub(r"[ -]", "_", str(key).strip().lower()): key for key in row} | dict(
        zip(row, row)
    )
    return next((spelled[name] for name in names if name in spelled), None)


def _header(table: Path) -> Collection[str]:
    """The columns' names. A CSV's first row would take all the others, to settle its types."""
    return next(_csv_lines(table), []) if table.suffix == ".csv" else next(_rows(table), {})


def _rows(table: Path) -> Iterator[dict[str, Any]]:
    if table.suffix == ".parquet":
        with open_parquet(table) as file:
            for batch in file.iter_batches(1024, use_threads=False):
                yield from batch.to_pylist()
    elif table.suffix == ".jsonl":
        for number, line in enumerate(read_text(table).split("\n"), 1):
            try:
                yield from [{**json.loads(line)}] if line.strip() else []
            except (ValueError, TypeError):
                raise ValueError(f"{table}, line {number}: not a JSON object") from None
    else:
        yield from _csv_rows(table)


def _csv_lines(table: Path) -> Iterator[list[str]]:
    text = _BEFORE_HEADER.sub("", read_text(table).rstrip("\x1a"))
    separator = max(",;\t|", key=re.split(r"[\r\n]", text, maxsplit=1)[0].count)
    try:
        lines = csv.reader(
            io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
        )
        yield from ([cell.strip() for cell in line] for line in lines if "".join(line).strip())
    except csv.Error as error:
        raise ValueError(f"{table} is no table of comma-separated values ({error})") from None


def _csv_rows(table: Path) -> Iterator[dict[str, Any]]:
    header, *rows = list(_csv_lines(table)) or [[]]
    if long := next((row for row in rows if any(row[len(header) :])), None):
        raise ValueError(
            f"{table}: the row of {long[0]} has more cells than the header; quote its text"
        )
    # A column holds numbers if all its cells do or are missing, and none is padded like a name.
    numbers = re.compile(r"(-?(?:0|[1-9]\d{0,17}))(\.0+)?|(?i:|n/?a|nan|null|none|<na>|#.*)")
    counted = [
        at
        for at in range(len(header))
        if all(numbers.fullmatch("".join(r[at : at + 1])) for r in rows)
    ]
    counted = [at for at in counted if any("".join(row[at : at + 1])[:1].isdigit() for row in rows)]
    for row in rows:
        values: list[Any] = row + [""] * (len(header) - len(row))
        for at in counted:
            values[at] = (
                int(found[1]) if (found := numbers.fullmatch(values[at])) and found[1] else None
            )
        yield dict(zip(header, values))


def _named(table: Path, cell: Any) -> str:
    """The file that a cell names, perhaps as Windows writes it."""
    return _path(os.path.join(table.parent, str(cell).replace("\\", "/")))


def _path(path: str | Path) -> str:
    # macOS spells accents as two characters, and other systems as one.
    return unicodedata.normalize("NFC", os.path.abspath(path))


def _stem(path: str) -> str:
    name = os.path.basename(path)
    return os.path.splitext(name)[0] if is_image(name) else name
