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
        "exif",
    ],
)
def test_any_image_reads_as_a_viewer_shows_it(tmp_path, save):
    save(tmp_path / "é.JPEG")
    found = Preprocess(8, 1.0, (0, 0, 0), (1, 1, 1))(tmp_path / "é.JPEG")
    assert_close(255 * found, torch.tensor(RAMP).float().expand(3, 8, 8), atol=1.01, rtol=0)
