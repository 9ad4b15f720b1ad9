"""Turn a checkpoint of the official MDEQ or SHINE code, with its YAML file, into one of ours."""

from __future__ import annotations

import argparse
from pathlib import Path

from deq._core.advice import log_warning
from deq.checkpoint.files import read_tensors, write_atomically
from deq.checkpoint.format import serialize
from deq.checkpoint.official import load_official_weights, official_state_dict, read_official_config
from deq.cli import common
from deq.config.build import build_model
from deq.config.recipes import read_recipe, recipes
from deq.config.schema import Config, DataConfig, DEQConfig
from deq.config.yaml_files import read_yaml
from deq.data.classes import read_class_names, unnamed_classes
from deq.data.images import crop_size
from deq.data.mask_labels import CITYSCAPES_CLASSES
from deq.data.readers.folder import read_class_folders

_RECIPES = {
    "cifar": "cifar10_large",
    "imagenet": "imagenet_small",
    "cityscapes": "cityscapes_small",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("weights", type=Path, help="the official checkpoint")
    add("yaml", type=Path, help="its config")
    add("output", type=Path, help="the checkpoint to write")
    add("--classes", type=Path, help="a folder of class folders, or a text file of one name a line")
    add("--images", choices=_RECIPES, help="whose preprocessing; default: by the task and the size")
    common.add_force_argument(parser)


def run(args: argparse.Namespace) -> None:
    common.check_output(args.output, args.force)
    document, weights = read_yaml(args.yaml), official_state_dict(read_tensors(args.weights))
    official = read_official_config(document, weights)
    usual = "cifar" if max(crop_size(official.image_size)) <= 64 else "imagenet"
    images = args.images or ("cityscapes" if official.segments else usual)
    data = read_recipe(str(recipes()[_RECIPES[images]]))["data"]
    data |= {
        "name": "folder",
        "num_classes": official.num_classes,
        "image_size": official.image_size,
        "labels": "masks" if official.segments else "classes",
    }
    memory = "" if official.memory is None else f", memory={official.memory}"
    config = Config(
        solver=f"{official.solver}(max_steps={official.forward_steps}, tol=1e-3{memory})",
        model=official.model,
        deq=DEQConfig(warmup_depth=official.unrolled_steps, backward_steps=official.backward_steps),
        data=DataConfig(**data),
    ).to_dict()
    names = unnamed_classes(official.num_classes)
    cityscapes = official.segments and document["DATASET"].get("DATASET") == "cityscapes"
    if cityscapes and official.num_classes == len(CITYSCAPES_CLASSES):
        names = CITYSCAPES_CLASSES
    if args.classes is not None:
        names = _class_names(args.classes)
        if len(names) != official.num_classes:
            raise ValueError(
                f"{args.classes} has {len(names)} classes, but the model {official.num_classes}"
            )
    model = build_model(config)
    load_official_weights(model, weights)
    write_atomically(args.output, serialize(config, names, model))
    print(f"Wrote {args.output}: {len(names)} classes, {images} preprocessing")


def _class_names(path: Path) -> list[str]:
    if not path.is_dir():
        return read_class_names(path) or []
    names = read_class_folders(path).names or []
    if all(map(str.isdecimal, names)) and names != sorted(names, key=int):
        log_warning(
            f"The folders in {path} are taken in the order 0, 1, 10, in which the official code "
            "trains on them. If their numbers are the model's own, leave out --classes",
            "the-classes-are-in-doubt",
        )
    return names
