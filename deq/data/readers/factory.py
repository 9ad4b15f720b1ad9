"""List a split with the reader that its description names."""

from __future__ import annotations

from deq.config.schema import DataConfig
from deq.data.classes import read_class_names
from deq.data.forms import Source
from deq.data.readers.digits import digits
from deq.data.readers.folder import read_class_folders
from deq.data.readers.listing import Listing
from deq.data.readers.pairs import read_pairs
from deq.data.readers.parquet import read_parquet
from deq.data.readers.tables import read_tables
from deq.data.readers.torchvision_sets import torchvision_set
from deq.data.readers.webdataset import read_webdataset


def read_source(source: Source, data: DataConfig) -> Listing:
    """The split's images, with their labels as the data has them."""
    listing = _read(source, data)
    if listing.names is None and source.names is not None:
        listing.names = read_class_names(source.names)
        listing.check_labels(str(source.names))
    elif (
        source.names is not None
        and not listing.numbered
        and all(map(str.isdecimal, listing.names or ""))
    ):
        listing.legend = read_class_names(source.names)
    return listing


def _read(source: Source, data: DataConfig) -> Listing:
    first, is_training = source.paths[0], source.split == "train"
    match source.reader:
        case "class folders":
            return read_class_folders(first)
        case "table":
            return read_tables(first, source.tables, data.label_column)
        case "tar":
            return read_webdataset(list(source.paths), data)
        case "parquet":
            return read_parquet(list(source.paths), data)
        case "masks":
            return read_pairs(source)
        case "built-in" if data.name == "digits":
            return Listing(*digits(is_training), "digits", "scikit-learn")
    where = f"its {'training' if is_training else 'test'} set, in {first}"
    return Listing(*torchvision_set(data.name, first, is_training), data.name, where)
