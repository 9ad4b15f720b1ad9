"""Masks as people save them, the folders that hold them, and their augmentation."""

import shutil
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from deq.data.masks import class_colours, encode_mask, read_mask
from deq.training import DataModule
from tests.runs import COLOURS, make_scenes

LABELS = np.array([[0, 1, 2, 255], [2, 2, 7, 0]], dtype=np.uint8)


def with_palette(indices, palette):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette(np.array(palette, dtype=np.uint8).tobytes())
    return image


def optimised(labels):
    """As optipng saves a grey image: a palette of the levels that occur, in any order."""
    levels = np.unique(labels)[::-1]
    return with_palette((labels[..., None] == levels).argmax(-1), np.repeat(levels, 3))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("grey.png", Image.fromarray),
        ("grey.bmp", Image.fromarray),
        ("palette.png", lambda a: with_palette(a, class_colours(256))),
        ("palette.gif", lambda a: with_palette(a, class_colours(256))),
        ("black_palette.png", lambda a: with_palette(a, np.zeros(768))),
        ("optimised.png", optimised),
        ("16.png", lambda a: Image.fromarray(a.astype(np.uint16))),
        ("big_endian.tif", lambda a: Image.fromarray(a.astype(">u2"))),
        ("32.tif", lambda a: Image.fromarray(a.astype(np.int32))),
        ("float.tif", lambda a: Image.fromarray(a.astype(np.float32))),
        ("rgb.png", lambda a: Image.fromarray(a).convert("RGB")),
        ("rgba.png", lambda a: Image.fromarray(a).convert("RGBA")),
        ("alpha.png", lambda a: Image.fromarray(a).convert("LA")),
    ],
)
def test_a_mask_as_people_save_it(tmp_path, name, make):
    make(LABELS).save(tmp_path / name, optimize=False)
    assert np.array_equal(read_mask(str(tmp_path / name)), LABELS)


def test_greys_that_only_make_a_palette_mask_visible(tmp_path):
    with_palette(LABELS % 3, np.repeat([0, 120, 240], 3)).save(tmp_path / "a.png")
    assert np.array_equal(read_mask(str(tmp_path / "a.png"), lambda v: v < 3), LABELS % 3)


def test_a_grey_palette_with_an_unused_entry_holds_indices(tmp_path):
    indices = np.array([[0, 2, 2]])
    with_palette(indices, np.repeat([0, 128, 255], 3)).save(tmp_path / "a.png")
    assert np.array_equal(read_mask(str(tmp_path / "a.png")), indices)


@pytest.mark.parametrize("classes", [2, 11, 256, 300])
def test_a_written_mask_reads_back(tmp_path, classes):
    labels = np.arange(classes).reshape(1, -1)
    (tmp_path / "a.png").write_bytes(encode_mask(labels, class_colours(classes)))
    assert np.array_equal(read_mask(str(tmp_path / "a.png")), labels)


def rgb_of_16_bits(path):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = (b"\0" + np.ones(18 * 3, ">u2").tobytes()) * 14
    parts = {b"IHDR": struct.pack(">IIBBBBB", 18, 14, 16, 2, 0, 0, 0), b"IDAT": zlib.compress(rows)}
    body = b"".join(chunk(*part) for part in [*parts.items(), (b"IEND", b"")])
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + body)


@pytest.mark.parametrize("split", ["train", "val"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: Image.new("RGB", (18, 14), "red").save(p), "is in colour"),
        (lambda p: p.unlink(), "has no mask"),
        (lambda p: Image.new("L", (14, 18)).save(p), "is 14 × 18, but its image is 18 × 14"),
        (lambda p: Image.new("L", (18, 14), 3).save(p), "has the label 3, but the 3 classes"),
        (lambda p: Image.new("I;16", (18, 14), 257).save(p), "has the label 257"),
        (lambda p: Image.new("F", (18, 14), 0.5).save(p, "TIFF"), "has the value 0.5"),
        (lambda p: Image.new("I", (18, 14), -1).save(p, "TIFF"), "has the value -1"),
        (lambda p: Image.new("L", (18, 14)).save(p, "JPEG"), "is a JPEG"),
        (lambda p: p.write_bytes(p.read_bytes()[:50]), "cannot read the mask"),
        (lambda p: shutil.copy(p, p.with_suffix(".tif")), "has two masks"),
        (lambda p: shutil.copy(p, p.with_stem(f"{p.stem}_mask")), "has two masks"),
        (rgb_of_16_bits, "several 16-bit channels"),
    ],
)
def test_a_bad_mask_is_named_before_training(tmp_path, split, spoil, message):
    spoil(path := make_scenes(tmp_path, (3, 2)) / "masks" / split / f"{split}01.png")
    with pytest.raises((ValueError, FileNotFoundError), match=message) as error:
        DataModule(tmp_path).train_dataloader()
    assert str(path) in str(error.value)


def masks_of(data):
    return [mask for _, masks in data.val_dataloader() for mask in masks]


def as_labels(path):
    labels = torch.from_numpy(np.array(Image.open(path))).long()
    return labels.masked_fill(labels == 255, -100)


@pytest.mark.parametrize("masks", ["masks", "annotations", "labels"])
@pytest.mark.parametrize("form", ["{kind}/{split}", "{split}/{kind}", "set/{kind}/{split}/city"])
def test_the_layouts(tmp_path, form, masks):
    make_scenes(tmp_path, (4, 3), form, masks, names=False)
    data = DataModule(tmp_path, workers=0)
    files = sorted((tmp_path / form.format(kind=masks, split="val")).iterdir())
    torch.testing.assert_close(masks_of(data), [as_labels(file) for file in files])
    assert data.class_names == ["0", "1", "2"]


def test_no_split_named_masks_and_class_names_from_windows(tmp_path):
    make_scenes(tmp_path, (10, 0), "{kind}")
    for path in list((tmp_path / "masks").iterdir()):
        path.rename(path.with_stem(f"{path.stem}_mask"))
    (tmp_path / "classes.txt").write_bytes("\r\n".join([*COLOURS, "", ""]).encode("utf-16"))
    data = DataModule(tmp_path, workers=0, val_share=0.2, batch_size=1)
    assert (len(data.train_dataloader()), len(masks_of(data))) == (8, 2)
    assert data.class_names == list(COLOURS)


def keep_one_class(paths, value, dtype=np.uint8):
    for path in list(paths):
        Image.fromarray(value * (np.array(Image.open(path)) == 1).astype(dtype)).save(path)


def test_black_and_white_masks_have_two_classes(tmp_path):
    keep_one_class(make_scenes(tmp_path, (4, 1), names=False).glob("masks/*/*.png"), 255)
    data = DataModule(tmp_path, workers=0)
    assert masks_of(data)[0].unique().tolist() == [0, 1] and data.class_counts.sum() == 14 * 71


@pytest.mark.parametrize(("train", "val"), [(1, 255), (255, 1), (255, 255)])
def test_the_splits_may_mark_the_foreground_differently(tmp_path, caplog, train, val):
    make_scenes(tmp_path, (4, 1), names=False)
    expected = (as_labels(tmp_path / "masks/val/val00.png") == 1).long()
    keep_one_class(tmp_path.glob("masks/train/*.png"), train)
    keep_one_class(tmp_path.glob("masks/val/*.png"), val)
    torch.testing.assert_close(masks_of(DataModule(tmp_path, workers=0)), [expected])
    assert ("its split, 255 is taken as class 1" in caplog.text) == (train < val)


def test_one_split_that_marks_the_foreground_in_both_ways_warns(tmp_path, caplog):
    first, *rest = sorted(make_scenes(tmp_path, (4, 1), names=False).glob("masks/*/*.png"))
    keep_one_class([first], 255)
    keep_one_class(rest, 1)
    DataModule(tmp_path, workers=0).train_dataloader()
    assert f"In {first} and the rest of its split, 255 is taken as unlabelled" in caplog.text


def test_white_in_16_bits_is_not_taken_for_unlabelled(tmp_path):
    keep_one_class(make_scenes(tmp_path, names=False).glob("masks/*/*.png"), 65535, np.uint16)
    with pytest.raises(ValueError, match="only 0 and 65535"):
        DataModule(tmp_path).train_dataloader()


def test_a_stray_label_makes_no_classes(tmp_path):
    Image.new("L", (17, 14), 200).save(
        make_scenes(tmp_path, names=False) / "masks/train/train00.png"
    )
    with pytest.raises(ValueError, match=r"train00.png has the label 200, though only 4"):
        DataModule(tmp_path).train_dataloader()
    with pytest.raises(ValueError, match="has the label 255"):
        DataModule(tmp_path, ignore_label=200).train_dataloader()


@pytest.mark.parametrize("ending", [".jpg", ".png", ".tif"])
def test_a_photo_is_turned_upright_to_meet_its_mask(tmp_path, ending):
    path = make_scenes(tmp_path, (2, 1)) / "images/val/val00.png"
    (expected, _), image = (
        next(iter(DataModule(tmp_path, workers=0).val_dataloader())),
        Image.open(path),
    )
    (exif := Image.Exif())[274] = 6
    turned = image.rotate(90, expand=True)
    path.unlink()
    options = {"quality": 100, "subsampling": 0} if ending == ".jpg" else {}
    turned.save(path.with_suffix(ending), exif=exif, **options)
    found, _ = next(iter(DataModule(tmp_path, workers=0).val_dataloader()))
    torch.testing.assert_close(found, expected, atol=0.1, rtol=0)


@pytest.mark.parametrize("apart", [False, True])
def test_cityscapes_as_it_is_downloaded(tmp_path, apart):
    ids = np.arange(34, dtype=np.uint8).reshape(2, 17)
    for split in ("train", "val", "test"):
        files = {"leftImg8bit": ["leftImg8bit"], "gtFine": ["gtFine_labelIds", "gtFine_color"]}
        for side, kinds in files.items():
            folder = tmp_path / (f"{side}_trainvaltest" if apart else "") / side / split / "ulm"
            folder.mkdir(parents=True)
            for kind in kinds:
                image = Image.fromarray(ids * (split != "test"))
                image = image if "Ids" in kind else Image.new("RGB", image.size, "red")
                image.save(folder / f"ulm_000000_000019_{kind}.png")
    data = DataModule(tmp_path, workers=0)
    scored = [7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33]
    expected = [scored.index(label) if label in scored else -100 for label in range(34)]
    assert masks_of(data)[0].flatten().tolist() == expected
    assert data.class_names[::9] == ["road", "terrain", "bicycle"]
    with pytest.raises(ValueError, match="no pixel is labelled"):
        data.test_dataloader()


@pytest.mark.parametrize("augment", ["none", "crop_flip", "resized_crop"])
def test_the_mask_follows_the_image(tmp_path, augment):
    settings = {"image_size": (20, 12), "scale_range": (1, 3), "mean": 0, "std": 1}
    data = DataModule(make_scenes(tmp_path), augment=augment, workers=0, **settings)
    images, masks = next(iter(data.train_dataloader()))
    colours = torch.tensor(list(COLOURS.values())) / 255
    nearest = (images.movedim(1, -1)[..., None, :] - colours).norm(dim=-1).argmin(-1)
    assert masks.shape == (32, 20, 12) and set(masks.unique().tolist()) == {-100, 0, 1, 2}
    assert (nearest == masks)[masks >= 0].float().mean() > 0.98  # Resizing blends the edges.
    assert (masks[images.sum(1) == 0] == -100).all()  # the padding
    assert not torch.equal(masks, next(iter(data.train_dataloader()))[1])


def test_an_unreadable_image_is_skipped_and_named(tmp_path):
    for path in make_scenes(tmp_path, (4, 3)).glob("images/*/*01.png"):
        path.write_bytes(b"no")
    data = DataModule(tmp_path, workers=0)
    assert len(next(iter(data.train_dataloader()))[0]) == 4 and len(masks_of(data)) == 2
    assert [name.count("01.png") for name in data.unreadable] == [1, 1]
