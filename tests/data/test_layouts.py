"""Data in the forms that people have it in."""

import json
import shutil
import tarfile

import numpy as np
import pytest

from deq.config.schema import Config, DataConfig
from deq.data.readers import torchvision_sets, webdataset
from deq.data.splits import open_splits
from tests.data.packing import as_parquet, as_tars, write_parquet, write_tars
from tests.runs import assert_same_run

SYNSETS = {"=red": "n01", "blå": "n02", "green": "n03"}


@pytest.fixture(autouse=True)
def no_download(monkeypatch):
    for name in torchvision_sets.TORCHVISION:
        monkeypatch.setattr(torchvision_sets.TORCHVISION[name], "download", pytest.fail)


def splits(root, **data):
    return open_splits(Config(data=DataConfig(root=str(root), image_size=8, **data)))


def renamed(name):
    def make(images, root):
        shutil.copytree(images, root)
        (root / "val").rename(root / name)

    return make


def doubled(images, root):
    for split in ("train", "val"):
        shutil.copytree(images / split, root / split / split)


def as_tars_among_others(images, root):
    as_tars(images, root)
    write_tars(images / "val", root / "test-set-train_small-%d.tar")


def as_kaggle(images, root):
    inner, lines = root / "ILSVRC/Data/CLS-LOC", []
    for name, synset in SYNSETS.items():
        shutil.copytree(images / "train" / name, inner / "train" / synset)
    (inner / "val").mkdir()
    (inner / "val/Desktop.ini").touch()
    for number, path in enumerate(sorted(images.glob("val/*/*"))):
        shutil.copy(path, inner / f"val/ILSVRC2012_val_{number:08d}.JPEG")
        lines.append(f"ILSVRC2012_val_{number:08d},{SYNSETS[path.parent.name]} 1 1 5 5 ")
    text = "\r\n".join(["ImageId,PredictionString", *reversed(lines)])
    (root / "LOC_val_solution.csv").write_text(text, "utf-8-sig")


def as_tiny_imagenet(images, root):
    root, lines = root / "tiny-imagenet-200", []
    for name, synset in SYNSETS.items():
        shutil.copytree(images / "train" / name, root / "train" / synset / "images")
        (root / "train" / synset / f"{synset}_boxes.txt").touch()
    (root / "val/images").mkdir(parents=True)
    for number, path in enumerate(sorted(images.glob("val/*/*"))):
        shutil.copy(path, root / f"val/images/val_{number:02d}.JPEG")
        lines.append(f"val_{number:02d}.JPEG\t{SYNSETS[path.parent.name]}\t0\t0\t5\t5\n")
    (root / "val/val_annotations.txt").write_text("".join(lines))


def as_plain_tars(images, root):
    """As `tar` writes them: a sample's files needn't be together, and their names have dots."""
    for split in ("train", "val"):
        (root / split).mkdir(parents=True)
        files = sorted(images.glob(f"{split}/*/*"))
        with tarfile.open(root / split / "0.tar", "w") as archive:
            for path in files:
                archive.add(path, f"./{path.parent.name}/v1.{path.name}")
            for path in reversed(files):
                (root / ".cls").write_text(f"{path.parent.name}\r\n", "utf-8")
                archive.add(root / ".cls", f"./{path.parent.name}/v1.{path.stem}.cls")


def as_named_parquet(images, root):
    for split in ("train", "val"):
        write_parquet(images / split, root, split, labels=list(SYNSETS))


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (renamed("validation"), "class folders"),
        (renamed("Valid"), "class folders"),
        (as_kaggle, "LOC_val_solution.csv"),
        (as_tiny_imagenet, "passed over: 3 .txt"),
        (as_tars, "passed over: 51 .json"),
        (doubled, "(=red, blå, green)"),
        (as_tars_among_others, "2 .tar"),
        (as_plain_tars, "WebDataset"),
        (as_parquet, "Parquet"),
        (as_named_parquet, "Parquet"),
    ],
)
def test_each_form_gives_the_images_of_the_class_folders_and_is_left_as_it_is(here, make, kind):
    make(here / "images", here / "other")
    before = sorted((here / "other").rglob("*"))
    expected, found = splits("images"), splits("other", name="cifar10")
    for ours, theirs in ((found.train, expected.train), (found.val, expected.val)):
        assert np.array_equal(ours.reader.images, theirs.reader.images)
        assert np.array_equal(ours.reader.labels, theirs.reader.labels)
    assert kind in found.report and "3 classes" in found.report and "36 training" in found.report
    assert sorted((here / "other").rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize("make", [as_tars, as_parquet])
def test_shards_train_and_resume_exactly_as_folders_do(train, here, make):
    make(here / "images", here / "other")
    words = ("--data.augment=resized_crop", "--data.workers=0")
    train(*words)
    for pause in (["--run.max_minutes=1e-9"], ["--data.workers=1"]):
        train(*words, "--data.root=other", *pause, name="b")
    assert_same_run("runs/a", "runs/b")


def test_a_share_is_held_out_rather_than_the_test_split(here):
    (here / "images/val").rename(here / "images/test")
    whole = splits("images", val_split="test")
    assert len(whole.val.reader) == 15

    def images(data):
        return {image.tobytes() for image in data.reader.images}

    found = splits("images", val_share=0.25)
    assert np.bincount(found.val.reader.labels).tolist() == [3, 3, 3]
    assert images(found.train) | images(found.val) == images(whole.train)
    assert len(found.train.reader) == 27 and "test split is unused" in found.report
    assert images(splits("images/train", val_share=0.25).val) == images(found.val)
    assert images(splits("images", val_share=0.25, split_seed=1).val) != images(found.val)


def test_a_class_may_be_called_train(here):
    (here / "images/train/green").rename(here / "images/train/train")
    assert splits("images/train", name="cifar100").class_names == ["=red", "blå", "train"]


def test_validate_takes_any_folder_of_classes_and_the_runs_own_share(train, command, here):
    train("--data.root=images/train", "--trainer.max_steps=1")
    write_tars(here / "images/val", here / "shards/part-%d.tar")
    for words, count in [
        ([], 3),
        (["--data.root=images/val"], 15),
        (["--data.root=images"], 15),
        (["--data.root=images", "--split=train"], 36),
        (["--data.root=shards"], 15),
    ]:
        assert json.loads(command("validate", "runs/a", "--json", *words).out)["images"] == count


@pytest.mark.parametrize("path", ["val", "train/green", "train/green/0.png"])
def test_a_dangling_link_is_an_error(here, path):
    (here / "images" / path).rename(here / "away")
    (here / "images" / path).symlink_to("/unmounted")
    with pytest.raises(FileNotFoundError, match=f"{path} is a link to /unmounted"):
        splits("images")


def test_layouts_that_would_train_on_the_wrong_thing_are_refused(here):
    with pytest.raises(ValueError, match="among the training images"):
        splits("images", val_split="train")
    (here / "images/link").symlink_to("train")
    with pytest.raises(ValueError, match="among the training images"):
        splits("images", val_split="link")
    for old, new in (("train", "training_set"), ("val", "test_set")):
        shutil.copytree(here / "images" / old, here / "kaggle" / new)
    with pytest.raises(ValueError, match="looks like a split rather than a class"):
        splits("kaggle")
    (here / "images/link").unlink()
    (here / "sets").mkdir()
    for name in "ab":
        shutil.copytree(here / "images", here / "sets" / name)
    with pytest.raises(ValueError, match="data sets rather than classes"):
        splits("sets")
    (here / "images/train").rename(here / "images/fit")
    with pytest.raises(ValueError, match="none called train"):
        splits("images")
    assert len(splits("images", train_split="fit").train.reader) == 36
    (here / "phone/cat").mkdir(parents=True)
    (here / "phone/cat/1.heic").touch()
    with pytest.raises(ValueError, match=r"only 1 \.heic"):
        splits("phone", name="cifar10")


@pytest.mark.parametrize("make", [as_tars, as_parquet])
def test_a_missing_shard_is_told_and_a_truncated_one_refused(here, caplog, make):
    make(here / "images", here / "other")
    shard = sorted(here.glob("other/**/*train-*"))[1]
    content = shard.read_bytes()
    for cut in (1024, len(content) // 2):
        shard.write_bytes(content[:cut])
        with pytest.raises(ValueError, match=f"{shard.name} is truncated"):
            splits("other")
    shard.unlink()
    splits("other", num_classes=3)
    assert any(message.startswith(("Only 3 of 4", "Only 1 of 2")) for message in caplog.messages)


@pytest.mark.parametrize("make", [as_tars, as_parquet])
def test_the_cache_is_used_and_follows_the_data(here, monkeypatch, make):
    monkeypatch.setattr(webdataset, "_WORTH_CACHING", 0)
    make(here / "images", here / "other")
    first = splits("other", cache="kept")
    written = {path: path.stat().st_mtime_ns for path in here.glob("kept/*.json")}
    assert np.array_equal(splits("other", cache="kept").val.reader.images, first.val.reader.images)
    assert written and written == {path: path.stat().st_mtime_ns for path in written}
    (here / "images/val/=red/0.png").unlink()
    make(here / "images", here / "other")
    assert len(splits("other", cache="kept").val.reader) == 14
    assert len(list(here.glob("kept/*.json"))) == len(written)
