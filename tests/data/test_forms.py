"""Layouts of other tools: each is read rightly, or both readings are named."""

import gc
import json
import os
import random
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch

from deq.config.schema import Config, DataConfig
from deq.data.seeds import keeping_generators
from deq.data.splits import open_splits
from deq.training import DataModule
from tests.data.packing import write_parquet
from tests.data.test_layouts import splits
from tests.data.test_masks import as_labels, masks_of
from tests.runs import COLOURS, make_scenes


def assert_same_images(found, expected):
    assert found.class_names == expected.class_names
    for ours, theirs in ((found.train, expected.train), (found.val, expected.val)):
        first, second = (
            sorted(zip(map(np.ndarray.tobytes, x.reader.images), x.reader.labels.tolist()))
            for x in (ours, theirs)
        )
        assert first == second


def flattened(root, split, folder=None):
    """Copy a split's images to one folder, and return their new names with their classes."""
    (folder := Path(folder or f"{root}/{split}")).mkdir(parents=True, exist_ok=True)
    rows = [
        (f"{n:09d}.png", path) for n, path in enumerate(sorted(Path("images", split).glob("*/*")))
    ]
    for name, path in rows:
        shutil.copy(path, folder / name)
    return [(name, path.parent.name) for name, path in rows]


def as_csv(root, separator=",", encoding="utf-8", header=("file_name", "label")):
    for split in ("train", "val"):
        lines = (separator.join(row) for row in [header, *flattened(root, split)])
        Path(root, split, "metadata.csv").write_bytes("\r\n".join(lines).encode(encoding))


def as_spreadsheet(root):
    as_csv(root, ";", "utf-16", (" File_Name", '"Label"'))


def as_jsonl_at_the_top(root):
    rows = [
        (f"{split}\\{name}", label)
        for split in ("train", "val")
        for name, label in flattened(root, split)
    ]
    lines = (
        json.dumps({"file_name": file, "label": list(COLOURS).index(label)}) for file, label in rows
    )
    Path(root, "metadata.jsonl").write_text("\n".join(lines) + "\n\n")
    Path(root, "classes.txt").write_text("# colours\n=red\n\nblå  # Norwegian\ngreen\n", "utf-8")


def as_img2dataset(root, packed=True):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    for split in ("train", "val"):
        rows = flattened(root, split, folder := Path(root, split, "00000"))
        samples = [{"key": name[:-4], "label": label, "status": "success"} for name, label in rows]
        failed = {"key": "9" * 9, "label": "green", "status": "failed_to_download"}
        parquet.write_table(pyarrow.Table.from_pylist([*samples, failed]), f"{folder}.parquet")
        Path(f"{folder}_stats.json").write_text("{}")
        for sample in samples:
            (folder / f"{sample['key']}.json").write_text(json.dumps(sample))
        if packed:
            with tarfile.open(f"{folder}.tar", "w") as archive:
                for path in sorted(folder.iterdir()):
                    archive.add(path, path.name)
            shutil.rmtree(folder)


def as_img2dataset_files(root):
    as_img2dataset(root, packed=False)


def as_parquet_with_an_order_each(root):
    for split in ("train", "val"):
        for number, names in enumerate((["green"], ["=red", "blå"])):
            for name in names:
                shutil.copytree(f"images/{split}/{name}", f"parts/{split}{number}/{name}")
            write_parquet(Path(f"parts/{split}{number}"), Path(root, split), f"part{number}", 99)


@pytest.mark.parametrize(
    "make",
    [
        as_csv,
        as_spreadsheet,
        as_jsonl_at_the_top,
        as_img2dataset,
        as_img2dataset_files,
        as_parquet_with_an_order_each,
    ],
)
def test_each_form_gives_the_class_folders(here, make):
    make("other")
    assert_same_images(splits("other"), splits("images"))


def test_a_table_that_contradicts_the_folders_needs_a_choice(here):
    files = sorted(Path("images/train").glob("*/*"))
    for labels, contradicts in ((lambda p: p.parent.name[::-1], False), (lambda p: p.stem, True)):
        rows = [f"{p.parent.name}/{p.name},{labels(p)}" for p in files]
        Path("images/train/metadata.csv").write_text("\n".join(["file_name,label", *rows]), "utf-8")
        if not contradicts:
            assert splits("images/train").class_names == list(COLOURS)
    with pytest.raises(ValueError, match=r"--data.label_column label .* --data.labels classes"):
        splits("images/train")
    assert len(splits("images/train", label_column="label").class_names) == 12
    assert splits("images/train", labels="classes").class_names == list(COLOURS)


def test_tables_in_parts_of_a_set_with_missing_labels(here, caplog):
    for part, labels in (("part1", ["0", "10", "NA"] * 4), ("part2", ["2", "2.0", "#N/A"] * 4)):
        shutil.copytree("images/train/green", f"set/{part}")
        rows = (f"{at}.png,{label}" for at, label in enumerate(labels))
        Path(f"set/{part}/metadata.csv").write_text("\n".join(["image,label", *rows]))
    with pytest.raises(ValueError, match="label_column label"):
        splits("set")
    found = splits("set", label_column="label")
    assert (
        set(found.train.reader.labels) == {0, 2, 10} and "8 images without a label" in found.report
    )
    for path in here.glob("set/*/metadata.csv"):
        path.unlink()
    assert splits("set").class_names == ["part1", "part2"] and "named like parts" in caplog.text


@pytest.mark.parametrize("start", ["", '""\r\n', "\nsep=\t\r\n\t\t\r\n"])
@pytest.mark.parametrize("slash", ["/", "\\"])
def test_a_table_with_an_index_and_a_column_of_splits(here, caplog, start, slash):
    files = flattened("set", "train", "set/all")
    rows = [("", "file_name", "label", "split")]
    rows += [
        (str(n), f"all{slash}{name}", kind, "ab"[n % 2]) for n, (name, kind) in enumerate(files)
    ]
    Path("set/metadata.csv").write_bytes((start + "\r\n".join(map("\t".join, rows))).encode())
    assert splits("set").class_names == list(COLOURS)
    assert "The column split" in caplog.text


def write_labels(labels):
    shutil.copytree("images/train/green", "set", dirs_exist_ok=True)
    rows = (f'{at}.png,"{labels[at % len(labels)]}"' for at in range(12))
    Path("set/metadata.csv").write_text("\n".join(["file_name,label", *rows]))


@pytest.mark.parametrize(
    "labels", [("0", "1", "-1"), ("NA", "none", "#N/A"), ("#1", "[a]", "#REF!"), ("a", "b", "")]
)
def test_images_without_a_label_are_left_out_with_a_warning(here, caplog, labels):
    write_labels(labels)
    assert splits("set").class_names == list(labels[:2])
    assert "4 image(s) have no label or a negative one" in caplog.text


@pytest.mark.parametrize("cell", ["['cat', 'dog']", "['cat']", "[0 1 0]", "[]"])
def test_lists_that_pandas_wrote_as_text_are_no_classes(here, cell):
    write_labels(["cat", cell])
    with pytest.raises(ValueError, match="one class number or name for each image"):
        splits("set")


def test_a_table_beside_class_folders_is_not_passed_over_in_silence(here, caplog):
    rows = [f"{p.parent.name}/{p.name},{p.stem}" for p in Path("images/train").glob("*/*")]
    Path("images/train/metadata.csv").write_text("\n".join(["file_name,grade", *rows]), "utf-8")
    assert len(splits("images/train", label_column="grade").class_names) == 12
    assert splits("images/train", labels="classes").class_names == list(COLOURS)
    assert not caplog.text
    assert splits("images/train").class_names == list(COLOURS)
    assert caplog.text.count("one of its columns (grade)") == 1


def test_an_unfinished_download_of_img2dataset_is_not_taken_for_classes(here):
    as_img2dataset_files("other")
    shutil.copytree("images/val/green", "other/train/00001")
    with pytest.raises(ValueError, match="no label for 5"):
        splits("other")


def test_masks_inside_class_folders_are_told(tmp_path, caplog):
    for name in ("ill", "well"):
        make_scenes(tmp_path / "train" / name, (4, 0), "{kind}", names=False)
    splits(tmp_path)
    assert "ill/masks seems to hold masks" in caplog.text


def test_each_split_may_number_its_masks_in_its_own_way(tmp_path):
    expected = masks_of(DataModule(make_scenes(tmp_path, (4, 2), "{split}/{kind}"), workers=0))
    (tmp_path / "val/classes.txt").write_text("\n".join(reversed(COLOURS)), "utf-8")
    found = masks_of(DataModule(tmp_path, workers=0))
    torch.testing.assert_close(found, [mask.where(mask < 0, 2 - mask) for mask in expected])


def test_the_advice_for_folders_named_by_split_takes_all_splits(tmp_path):
    make_scenes(tmp_path, (4, 4), "{split}{kind}", masks="annot", names=False)
    with pytest.raises(ValueError, match=r"'\{split\}images' --data.mask_folder '\{split\}annot'"):
        splits(tmp_path)


def move(root, **renames):
    for old, new in renames.items():
        (root / new).parent.mkdir(parents=True, exist_ok=True)
        (root / old).rename(root / new)


def test_pascal_voc_follows_its_lists(tmp_path):
    root = make_scenes(tmp_path / "VOCdevkit/VOC2012", (6, 3), "{kind}", names=False)
    move(root, images="JPEGImages", masks="SegmentationClass")
    shutil.copytree(root / "SegmentationClass", root / "SegmentationObject")
    (root / "SegmentationClass/train05.png").unlink()  # Most of its images are for detection.
    assert "1 images without a mask" in splits(tmp_path).report
    (lists := root / "ImageSets/Segmentation").mkdir(parents=True)
    (lists / "train.txt").write_text("train00\ntrain01\n")
    (lists / "val.txt").write_text("val02\r\nval00\r\n\r\n")
    (lists / "trainval.txt").write_text("train00\nval00\n")
    data = DataModule(tmp_path, workers=0)
    expected = [as_labels(root / f"SegmentationClass/val0{n}.png") for n in (0, 2)]
    torch.testing.assert_close(masks_of(data), expected)
    assert data.class_names[::10] == ["background", "cow", "tvmonitor"]
    with pytest.raises(ValueError, match="among the training images"):
        splits(tmp_path, train_split="trainval")


@pytest.mark.parametrize(
    ("form", "names", "keys"),
    [
        ("{kind}/{split}", ("img_dir", "ann_dir"), {}),
        ("{split}/{kind}", ("JPEGImages", "SegmentationClass"), {}),
        ("{kind}/{split}", ("rgb", "truth"), {"image_folder": "rgb", "mask_folder": "truth"}),
        ("{split}/{kind}", ("a", "b"), {"image_folder": "{split}/a", "mask_folder": "{split}/b"}),
        (
            "{split}{kind}",
            ("", "annot"),
            {"image_folder": "{split}", "mask_folder": "{split}annot"},
        ),
    ],
)
def test_layouts_with_masks(tmp_path, form, names, keys):
    usual, root = make_scenes(tmp_path / "usual", (4, 3)), tmp_path / "other[1]"
    for split in ("train", "val"):
        for kind, name in zip(("images", "masks"), names):
            shutil.copytree(usual / kind / split, root / form.format(kind=name, split=split))
    (root / "class_names.txt").write_text("\n".join(["__ignore__", *COLOURS]), "utf-8")
    data = DataModule(root, workers=0, **keys)
    torch.testing.assert_close(masks_of(data), masks_of(DataModule(usual, workers=0)))
    assert data.class_names == list(COLOURS)


@pytest.mark.parametrize("form", ["{kind}", "{split}/{kind}"])
def test_masks_under_unknown_names_are_asked_about(tmp_path, form):
    make_scenes(tmp_path, (6, 3), form, masks="drawn", names=False)
    with pytest.raises(ValueError, match=r"--data\.labels classes") as error:
        splits(tmp_path)
    _, images, _, masks, _ = str(error.value).split("'")
    assert splits(tmp_path, image_folder=images, mask_folder=masks).class_names == ["0", "1", "2"]
    assert splits(tmp_path, labels="classes").class_names == ["drawn", "images"]


def test_masks_beside_their_images(tmp_path, caplog):
    for kind in ("benign", "malign"):
        make_scenes(tmp_path / "from", (4, 0), "{kind}", names=False)
        move(tmp_path, **{"from/images": f"set/{kind}"})
        for path in (tmp_path / "from/masks").iterdir():
            path.rename(tmp_path / "set" / kind / f"{path.stem}_mask.png")
    splits(tmp_path / "set")
    assert "look like masks" in caplog.text
    found = splits(tmp_path / "set", image_folder=".", mask_folder=".")
    assert len(found.train.reader) + len(found.val.reader) == 8


@pytest.mark.parametrize("names", [("TrainSet", "ValidationSet"), ("trainingdata", "testdata")])
def test_splits_with_other_names_are_asked_about(here, names):
    move(here / "images", train=names[0], val=names[1])
    with pytest.raises(ValueError, match=f"train_split {names[0]} --data.val_split {names[1]}"):
        splits("images")
    assert splits("images", train_split=names[0], val_split=names[1]).class_names == list(COLOURS)


def test_folders_that_repeat_their_folders_warn_and_plain_classes_do_not(here, caplog):
    splits("images"), splits("images/train")
    assert "WARNING" not in caplog.text
    move(here / "images", train="fold1", val="fold2")
    assert splits("images").class_names == ["fold1", "fold2"] and "as splits would" in caplog.text


def test_opening_leaves_the_config_alone(here):
    config = Config(data=DataConfig(root="images"))
    settled = open_splits(config).config.data
    assert config == Config(data=DataConfig(root="images"))
    assert (settled.num_classes, settled.labels, settled.root) == (
        3,
        "classes",
        str(here / "images"),
    )


def test_a_running_job_keeps_its_cache_and_the_next_lone_one_cleans_up(here):
    for split in ("train", "val"):
        write_parquet(here / "images" / split, here / "hub", split, 99)
    options = {
        "cache": "kept",
        "image_size": 72,
        "workers": 0,
        "max_unreadable": 0,
        "batch_size": 4,
    }
    running = iter(DataModule("hub", **options).train_dataloader())
    next(running)
    os.utime(next(here.glob("hub/train*")), (1e9, 1e9))
    assert DataModule("hub", **options).num_classes == 3
    assert len(list(running)) == 8 and len(list(here.glob("kept/*.images"))) == 3
    gc.collect()
    assert DataModule("hub", **options).num_classes == 3
    assert len(list(here.glob("kept/*.images"))) == 2


def test_loading_leaves_the_users_generators_alone(here):
    def draws():
        return torch.rand(1).item(), np.random.rand(), random.random()

    batches = iter(
        DataModule("images", color_jitter=0.1, random_erasing=1, workers=0).train_dataloader()
    )
    with keeping_generators():
        expected = draws()
    next(batches)
    assert draws() == expected
