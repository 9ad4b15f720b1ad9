"""Sampling, augmentation, and images that cannot be read."""

import numpy as np
import pytest

from deq.checkpoint.format import read_checkpoint
from deq.config.schema import DataConfig
from deq.data.dataset import ArrayDataset
from deq.data.readers.base import ArrayReader
from deq.data.sampler import BatchIndices, evaluation_sampler


@pytest.mark.parametrize("size", [8, 72], ids=["in memory", "streamed"])
def test_unreadable_images_are_named_counted_and_limited(train, here, size):
    for path in ("train/green/1.png", "val/green/2.png"):
        path = here / "images" / path
        path.write_bytes(path.read_bytes()[:60])
    words = (
        f"--data.image_size={size}",
        "--data.workers=0",
        "--model.downsamples=2",
        "--data.batch_size=9",
    )
    result = train(*words)
    assert result.err.count("green/1.png") == result.err.count("green/2.png") == 1
    assert "2 image(s)" in result.out and "on 14 held-out" in result.out
    top1 = read_checkpoint("runs/a")["training"]["progress"]["top1"]
    assert top1 * 14 == pytest.approx(round(top1 * 14))
    err = train(*words, "--data.max_unreadable=1", name="b", code=1).err
    assert "more than 1 images are unreadable" in err.splitlines()[-1]


def test_batch_augmentation_gives_every_shift_and_flip():
    image = np.random.default_rng(0).integers(1, 255, (5, 5, 3), dtype=np.uint8)
    data = ArrayDataset(
        ArrayReader(image[None], np.zeros(1, int)), DataConfig(augment="crop_flip", padding=1)
    )
    found = data[BatchIndices(np.zeros(18, int), np.arange(18))].images.numpy()
    padded = np.pad(image, ((1, 1), (1, 1), (0, 0)))
    crops = [
        padded[i : i + 5, j : j + 5][:, ::way]
        for i in range(3)
        for j in range(3)
        for way in (1, -1)
    ]
    assert {crop.tobytes() for crop in found} == {crop.tobytes() for crop in crops}


@pytest.mark.parametrize(("count", "world"), [(10, 1), (10, 4), (2, 3), (17, 2)])
def test_validation_counts_each_image_once_in_equally_many_batches(count, world):
    ranks = [evaluation_sampler(count, 4, rank, world) for rank in range(world)]
    seen = [i for sampler in ranks for batch in sampler for i in batch.indices if i >= 0]
    assert sorted(seen) == list(range(count)) and len(set(map(len, ranks))) == 1
