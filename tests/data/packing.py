"""Class folders, written again in the other forms by the libraries that make those."""

import json
import shutil

import pytest


def samples(folder):
    names = sorted(path.name for path in folder.iterdir())
    files = [(path, names.index(path.parent.name)) for path in sorted(folder.glob("*/*"))]
    return names, [(path.read_bytes(), label) for path, label in files]


def write_tars(folder, pattern, size=10):
    webdataset = pytest.importorskip("webdataset")
    pattern.parent.mkdir(parents=True, exist_ok=True)
    with webdataset.ShardWriter(str(pattern), maxcount=size, verbose=0) as writer:
        for index, (content, label) in enumerate(samples(folder)[1]):
            writer.write({"__key__": f"{index:05d}", "png": content, "cls": label, "json": {}})


def write_numbered_shard(folder):
    """Replace folders that are called by numbers with a shard that has those numbers."""
    webdataset = pytest.importorskip("webdataset")
    with webdataset.TarWriter(str(folder / "0.tar")) as writer:
        for inner in sorted(folder.glob("*/")):
            content = (inner / "0.png").read_bytes()
            writer.write({"__key__": inner.name, "png": content, "cls": int(inner.name)})
            shutil.rmtree(inner)


def write_parquet(folder, target, split, size=20, labels=None):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    target.mkdir(parents=True, exist_ok=True)
    names, found = samples(folder)
    features = {"image": {"_type": "Image"}, "label": {"names": names, "_type": "ClassLabel"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    rows = [
        {"image": {"bytes": content, "path": None}, "label": labels[label] if labels else label}
        for content, label in found
    ]
    starts = range(0, len(rows), size)
    for number, start in enumerate(starts):
        table = pyarrow.Table.from_pylist(rows[start : start + size], metadata=metadata)
        name = f"{split}-{number:05d}-of-{len(starts):05d}.parquet"
        parquet.write_table(table, target / name, row_group_size=7)


def as_tars(images, root):
    write_tars(images / "train", root / "test-set-train-%04d.tar")
    write_tars(images / "val", root / "test-set-validation-%02d.tar")


def as_parquet(images, root):
    write_parquet(images / "train", root / "data", "train")
    write_parquet(images / "val", root / "data", "validation")
    write_parquet(images / "val", root / "data", "test", labels=[-1] * 3)
    (root / "README.md").touch()
