"""Image files, however they were saved."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from deq.models import Preprocess

RAMP = np.arange(0, 256, 4, dtype=np.uint8).reshape(8, 8)


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(RAMP).transpose(Image.Transpose.ROTATE_90).save(
        path, "JPEG", exif=exif, quality=100
    )


@pytest.mark.parametrize(
    "save",
    [
        lambda path: Image.fromarray(RAMP).save(path, "PNG"),
        lambda path: Image.fromarray(RAMP).convert("CMYK").save(path, "JPEG", quality=100),
        lambda path: Image.fromarray(RAMP).convert("RGBA").save(path, "PNG"),
        lambda path: Image.fromarray(RAMP).convert("P").save(path, "GIF"),
        lambda path: Image.fromarray(RAMP.astype(np.uint16) * 257).save(path, "PNG"),
        lambda path: Image.fromarray(RAMP.astype(np.uint16) * 257).save(path, "TIFF"),
        lambda path: Image.fromarray(RAMP.astype(np.float32) / 255).save(path, "TIFF"),
        lambda path: Image.fromarray(np.dstack([0 * RAMP, 255 - RAMP])).save(path, "PNG"),
        lambda path: Image.fromarray(65535 - RAMP.astype(np.uint16) * 257).save(
            path, "TIFF", tiffinfo={262: 0}
        ),
        rotated,
    ],
    ids=[
        "grey",
        "cmyk",
        "rgba",
        "palette",
        "16-bit",
        "16-bit tiff",
        "float",
        "transparent",
        "white is zero",
        "exif",
    ],
)
def test_any_image_reads_as_a_viewer_shows_it(tmp_path, save):
    save(tmp_path / "é.JPEG")
    found = Preprocess(8, 1.0, (0, 0, 0), (1, 1, 1))(tmp_path / "é.JPEG")
    assert_close(255 * found, torch.tensor(RAMP).float().expand(3, 8, 8), atol=1.01, rtol=0)


@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.int32, 1), (np.int32, 257), (np.float32, 1), (np.float32, 257)]
)
def test_a_wide_tiff_is_read_by_its_range(tmp_path, dtype, scale):
    Image.fromarray(RAMP.astype(dtype) * scale).save(tmp_path / "a.tif")
    found = Preprocess(8, 1.0, (0,), (1,))(tmp_path / "a.tif")
    assert_close(255 * found[0], torch.tensor(RAMP).float(), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "values",
    [RAMP.astype(np.uint16) * 16, RAMP / 100, RAMP - 100.0, RAMP * 1e4, RAMP.astype(np.int32) * 4],
    ids=["12 bits in 16", "just over 1", "negative", "huge", "10 bits in 32"],
)
def test_a_wide_tiff_of_no_known_range_is_refused(tmp_path, values):
    Image.fromarray(values.astype(np.float32) if values.dtype == float else values).save(
        tmp_path / "a.tif"
    )
    with pytest.raises(OSError, match=r"a\.tif .*rescale it"):
        Preprocess(8, 1.0, (0,), (1,))(tmp_path / "a.tif")


def test_a_strip_is_cropped_before_it_is_resized_and_a_thinner_one_refused(tmp_path):
    strip = Image.fromarray(np.random.default_rng(0).integers(256, size=(20, 800), dtype=np.uint8))
    whole = np.array(strip.resize((400, 10), Image.Resampling.BILINEAR))[1:9, 196:204]
    found = 255 * Preprocess(8, 0.8, (0,), (1,))(strip)[0]
    assert_close(found, torch.tensor(whole).float(), atol=1.01, rtol=0)
    Image.new("1", (2_000_000, 1)).save(tmp_path / "thin.png")
    (tmp_path / "huge.pgm").write_bytes(b"P5 13300 13300 255 ")
    for name in ("thin.png", "huge.pgm"):
        with pytest.raises(OSError, match="the limit of"):
            Preprocess(8, 1.0, (0,), (1,))(tmp_path / name)
