"""Pixels mean what they say, or a message names the cause."""

import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from deq.data.masks import class_colours, read_mask
from deq.models import Preprocess
from deq.training import DataModule
from tests.data.test_masks import LABELS, masks_of, with_palette
from tests.runs import make_scenes

PHOTO = np.random.default_rng(0).integers(256, size=(8, 8, 3), dtype=np.uint8)
AS_IT_IS = Preprocess(8, 1.0, (0, 0, 0), (1 / 255,) * 3)


def pages(path):
    first, second = Image.fromarray(LABELS), Image.fromarray(LABELS[::-1])
    first.save(path, "TIFF", save_all=True, append_images=[second])


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: Image.fromarray(LABELS).save(path, "WEBP", quality=100), "lossy WebP"),
        (lambda path: Image.fromarray(LABELS).save(path, "TIFF", compression="jpeg"), "is a JPEG"),
        (pages, "several pages"),
        (lambda p: Image.fromarray(np.dstack([0 * LABELS] * 3 + [LABELS])).save(p, "PNG"), "alpha"),
    ],
)
def test_a_mask_that_cannot_be_trusted(tmp_path, save, message):
    save(tmp_path / "a")
    with pytest.raises(ValueError, match=message):
        read_mask(str(tmp_path / "a"))


def test_a_lossless_webp_and_a_see_through_background_are_fine(tmp_path):
    Image.fromarray(LABELS).save(tmp_path / "a", "WEBP", lossless=True)
    Image.fromarray(np.dstack([LABELS, np.uint8(255) * (LABELS > 0)])).save(tmp_path / "b", "PNG")
    assert all(np.array_equal(read_mask(str(tmp_path / name)), LABELS) for name in "ab")


def test_masks_with_a_palette_each_are_refused_and_with_one_are_read(tmp_path, caplog):
    paths = sorted(make_scenes(tmp_path, (3, 2), names=False).glob("masks/*/*"))
    masks = [np.array(Image.open(path)) % 255 for path in paths]
    masks[-1][masks[-1] == 1] = 0
    for path, mask in zip(paths, masks):
        with_palette(mask, class_colours(3)).save(path)
    assert masks_of(DataModule(tmp_path, workers=0))[-1].numpy().tolist() == masks[-1].tolist()
    assert "WARNING" not in caplog.text
    for path in paths:
        Image.open(path).convert("RGB").quantize().save(path)
    with pytest.raises(ValueError, match="a palette each"):
        DataModule(tmp_path).train_dataloader()


@pytest.mark.parametrize("drawn", ["stored", "upright"])
def test_a_mask_lies_on_its_turned_photo(tmp_path, caplog, drawn):
    stored = np.zeros((4, 6), np.uint8)
    stored[:1, :2] = 1
    for split in ("train", "val"):
        for kind in ("images", "masks"):
            (tmp_path / kind / split).mkdir(parents=True)
        for orientation in range(1, 9):
            (exif := Image.Exif())[274] = orientation
            Image.fromarray(255 * stored).save(
                path := tmp_path / f"images/{split}/{orientation}.png", exif=exif
            )
            turned = np.array(ImageOps.exif_transpose(Image.open(path))) // 255
            Image.fromarray(stored if drawn == "stored" else turned).save(
                tmp_path / f"masks/{split}/{path.name}"
            )
    batches = list(DataModule(tmp_path, workers=0).val_dataloader())
    assert len(batches) == 8 and "WARNING" not in caplog.text
    assert all(torch.equal(images[:, 0] > 0, masks == 1) for images, masks in batches)
    for path in tmp_path.glob("*/*/[5-8].png"):  # Only these show how the masks were drawn.
        path.unlink()
    DataModule(tmp_path).train_dataloader()
    assert "turned by their EXIF data" in caplog.text


def test_a_fourth_band_is_left_out_and_told(here, caplog):
    Image.fromarray(np.dstack([PHOTO, PHOTO[..., 0] // 2])).save("images/train/=red/0.tif")
    (here / "images/train/=red/0.png").unlink()
    assert np.allclose(AS_IT_IS("images/train/=red/0.tif").permute(1, 2, 0), PHOTO, atol=0.01)
    DataModule("images").train_dataloader()
    assert "0.tif has a further band" in caplog.text
    Image.fromarray(np.dstack([PHOTO, np.uint8(255) * np.eye(8, dtype=np.uint8)])).save("b.tif")
    assert AS_IT_IS("b.tif")[:, 0, 1].tolist() == pytest.approx([255] * 3)  # true opacity


def test_line_art_is_not_a_fourth_band(tmp_path):
    Image.fromarray(np.dstack([0 * PHOTO, PHOTO[..., 0] // 2])).save(tmp_path / "a.tif")
    assert np.allclose(AS_IT_IS(tmp_path / "a.tif")[0], 255 - PHOTO[..., 0] // 2, atol=1.01)


def test_black_and_white_masks_that_were_resized_smoothly_are_refused(tmp_path):
    for path in make_scenes(tmp_path, (4, 1), names=False).glob("masks/*/*"):
        mask = np.zeros((14, Image.open(path).width), np.uint8)
        mask[:3], mask[3:7] = 255, np.random.randint(256, size=mask[3:7].shape)
        Image.fromarray(mask).save(path)
    with pytest.raises(ValueError, match="resized smoothly"):
        DataModule(tmp_path).train_dataloader()


def colour_png(path, values):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    header = struct.pack(">IIBBBBB", 8, 8, 16, 2, 0, 0, 0)
    parts = chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + parts)


@pytest.mark.parametrize(
    "save", [colour_png, lambda path, x: Image.fromarray(x[..., 0]).save(path)]
)
def test_ten_or_twelve_bits_in_a_png_of_sixteen_are_refused(tmp_path, save):
    for factor in (4, 16):
        save(tmp_path / "a.png", PHOTO.astype(np.uint16) * factor)
        with pytest.raises(OSError, match=r"16 bits but no value above .* rescale it"):
            AS_IT_IS(tmp_path / "a.png")
    save(tmp_path / "a.png", PHOTO.astype(np.uint16) * 257)
    assert np.allclose(AS_IT_IS(tmp_path / "a.png")[0], PHOTO[..., 0], atol=0.01)
