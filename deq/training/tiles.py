"""Cut an image that is too large for one pass into tiles."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

LARGEST_TILE = 2048


class Tile(NamedTuple):
    """Rows and columns: of what the model sees, of the part of the image that this tile decides,
    and of that part inside the tile. The margin gives the kept pixels their surroundings."""

    seen: tuple[slice, slice]
    kept: tuple[slice, slice]
    inner: tuple[slice, slice]


def tiles(height: int, width: int, side: int) -> Iterator[Tile]:
    """Tiles of at most `side` pixels each way, whose kept parts cover the image once."""
    for rows, columns in product(_along(height, side), _along(width, side)):
        yield Tile(*zip(rows, columns))


def _along(length: int, side: int) -> Iterator[tuple[slice, slice, slice]]:
    step = length if length <= side else side * 3 // 4
    for start in range(0, length, step):
        stop, first = min(start + step, length), max(min(start - side // 8, length - side), 0)
        yield slice(first, first + side), slice(start, stop), slice(start - first, stop - first)
