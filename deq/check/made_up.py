"""Files of noise, in the shape of the data that a config expects."""

from __future__ import annotations

import copy
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from deq.config.schema import Config, DataConfig
from deq.data.images import crop_size
from deq.data.layout import has_masks


class _Set(NamedTuple):
    size: int
    channels: int
    classes: int
    images: int | None


_NAMED = {
    "digits": _Set(8, 1, 10, 1437),
    "cifar10": _Set(32, 3, 10, 50_000),
    "cifar100": _Set(32, 3, 100, 50_000),
    "mnist": _Set(28, 1, 10, 60_000),
    "fashion_mnist": _Set(28, 1, 10, 60_000),
}
_BY_CLASSES = {1000: 1_281_167, 19: 2975}  # the recipes for ImageNet and Cityscapes
_KINDS = 8


def _expected(data: DataConfig) -> _Set:
    if data.name in _NAMED and not (data.name == "digits" and data.root):
        return _NAMED[data.name]
    return _Set(32, 3, 10, _BY_CLASSES.get(data.num_classes or 0))


def training_images(data: DataConfig) -> int | None:
    """How many images the real set has, if it is a known one."""
    return _expected(data).images


def with_made_up_data(config: Config, folder: Path, images: int) -> Config:
    """Write at least `images` files to `folder`, and return a config that trains on them alone,
    with no logger, callback or checkpoint of the user's. Their own data module stays."""
    config = copy.deepcopy(config)
    config.trainer.logger = config.trainer.callbacks = ()
    config.run.wandb = config.run.mlflow = config.run.finetune = config.run.max_minutes = None
    config.run.branch, config.run.warmup_only, config.trainer.profiler = None, False, None
    if config.data.class_path:
        return config
    data, expected = config.data, _expected(config.data)
    masks = has_masks(data)
    data.num_classes = data.num_classes or len(config.optim.class_weights or ()) or expected.classes
    data.image_size = data.image_size or (256 if masks else expected.size)
    if expected.channels == 1 and not any(
        isinstance(v, tuple | list) for v in (data.mean, data.std)
    ):
        data.mean = (0.5,)
    data.name, data.root, data.labels = "folder", str(folder), "masks" if masks else "classes"
    data.train_split = data.val_split = data.image_folder = data.mask_folder = None

    random = np.random.default_rng(0)
    shape = [round(side / data.crop_ratio) for side in crop_size(data.image_size)]
    photos = [_encode(random.integers(256, size=(*shape, 3)), "JPEG") for _ in range(_KINDS)]
    if masks:
        _write_scenes(folder, photos, random.integers(data.num_classes, size=shape), images)
        (folder / "classes.txt").write_text("".join(f"c{k}\n" for k in range(data.num_classes)))
        data.ignore_label = None
    else:
        _write_classes(folder, photos, data.num_classes, images)
    return config


def _write_classes(folder: Path, photos: list[bytes], classes: int, images: int) -> None:
    for split, count in (("train", max(images, classes)), ("val", 2)):
        for index in range(count):
            _write(folder / split / f"c{index % classes}" / f"{index}.jpg", photos[index % _KINDS])


def _write_scenes(folder: Path, photos: list[bytes], labels: np.ndarray, images: int) -> None:
    mask = _encode(labels, "PNG")
    for split, count in (("train", images), ("val", 2)):
        for index in range(count):
            _write(folder / "images" / split / f"{index}.jpg", photos[index % _KINDS])
            _write(folder / "masks" / split / f"{index}.png", mask)


def _encode(values: np.ndarray, form: str) -> bytes:
    kind = np.uint8 if values.max() < 256 else np.uint16
    Image.fromarray(values.astype(kind)).save(buffer := io.BytesIO(), form)
    return buffer.getvalue()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
