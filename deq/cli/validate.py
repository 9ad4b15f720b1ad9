"""Measure a checkpoint on its validation data, or on any other."""

from __future__ import annotations

import argparse
import json
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch

from deq.cli.common import BATCH_SIZE, LoadedModel, add_data_argument, add_model_arguments
from deq.config.components import Component
from deq.config.schema import TrainerConfig
from deq.data.seeds import seeded
from deq.training.errors import record_unreadable
from deq.training.evaluation import Evaluator

log = logging.getLogger(__name__)

_CLASSIFICATION = {"top1": "top-1", "top5": "top-5"}
_SEGMENTATION = {"miou": "mean IoU", "accuracy": "pixel accuracy"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, None, f"{BATCH_SIZE}, or the run's for data.class_path")
    add_data_argument(parser)
    add = parser.add_argument
    add("--budgets", type=int, nargs="+", help="also with these numbers of steps, or of rounds")
    add("--restarts", type=int, help="the starts to try, keeping each sample's smallest residual")
    add("--json", action="store_true", help="print the figures as JSON")


@torch.no_grad()
def run(args: argparse.Namespace) -> None:
    loaded = LoadedModel(args, needs_images=False)
    given = {
        name: value
        for name in ("budgets", "restarts")
        if (value := getattr(args, name)) is not None
    }
    loaded.thinking = replace(loaded.thinking, **given)
    unreadable: list[str] = []
    is_own = loaded.own_data.class_path or loaded.config.data.class_path
    loaders = _own_loaders(loaded, args) if is_own else {"": _images(loaded, args, unreadable)}
    found = {name: _evaluate(loaded, batches) for name, batches in loaders.items()}
    unit = "samples" if is_own else "images"
    if args.json:
        first, *_ = reports = [{unit: each.pop("samples"), **each} for each in found.values()]
        others = {"loaders": dict(zip(found, reports))} if len(found) > 1 else {}
        print(json.dumps(_without_nan({unit: 0, "unreadable": len(unreadable)} | first | others)))
        return
    for name, figures in found.items():
        print(*_lines(figures, f"{name}: " * (len(found) > 1), unit, loaded), sep="\n")


def _images(loaded: LoadedModel, args: argparse.Namespace, unreadable: list[str]) -> Iterator[Any]:
    data, limit = loaded.validation_data(args.root, args.split), loaded.config.data.max_unreadable
    record_unreadable(unreadable, getattr(data.reader, "unreadable", ()), limit)
    for batch in loaded.stream(data):
        record_unreadable(unreadable, batch.unreadable, limit)
        images, labels = (part.to(loaded.device) for part in batch.labelled())
        yield loaded.transform.normalize(images), labels


def _own_loaders(loaded: LoadedModel, args: argparse.Namespace) -> dict[str, Iterable[Any]]:
    import pytorch_lightning as pl  # It takes seconds to import.

    from deq.training import own_data
    from deq.training.distributed import one_device_arguments

    config, named = loaded.config, loaded.own_data
    if not named.class_path:
        raise ValueError(
            f"the run had the data {config.data.class_path}, which a checkpoint cannot make us "
            "import; pass the run's config.yaml as --config"
        )
    if (split := args.split or "val") not in ("train", "val", "test"):
        raise ValueError(f"data.class_path has the splits train, val and test, not {split}")
    settings = replace(config.data, **vars(named), root=args.root or config.data.root)
    if named != (had := Component(config.data.class_path, config.data.init_args)):
        log.info("The data is %s, where the run had %s", named, had if had.class_path else "images")
    # The batch is the run's, since a loader may drop its last one, or pad each to its longest.
    training = loaded.checkpoint["training"] or {}
    world = len(training.get("ranks") or [None])
    data = own_data.build_data(replace(config, data=settings), world, args.batch_size)
    # Data modules ask their trainer for their rank, and whether it is training.
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    alone = one_device_arguments(TrainerConfig(precision=32), loaded.device.type == "cuda", 0)
    data.trainer = pl.Trainer(**alone, barebones=True)
    data.trainer.validating = True
    with seeded(config.seed):
        own_data.prepare(data)
    with seeded(config.seed):  # as in training, so that a random split is the same
        data.setup("test" if split == "test" else "fit")
    state = training.get("own_data")
    if state and named.class_path == config.data.class_path:
        data.load_state_dict(state)
    loaders = own_data.named_loaders(data, f"{split}_dataloader", config.seed)
    return {
        name: own_data.Evaluation(data, each, index, config.seed, loaded.device)
        for index, (name, each) in enumerate(loaders.items())
    }


def _evaluate(loaded: LoadedModel, batches: Iterable[Any]) -> dict[str, Any]:
    """The figures, with those of each further budget under `budgets`."""
    evaluator = Evaluator(loaded.task, loaded.device, loaded.thinking)
    for batch in batches:
        evaluator.update(loaded.model, batch)
    figures: dict[str, Any] = evaluator.compute()
    if not figures["samples"]:
        raise ValueError("no image could be read")
    for budget in sorted(set(loaded.thinking.budgets)):
        suffix = f"/{loaded.thinking.label(budget)}"
        if own := {
            k.removesuffix(suffix): figures.pop(k) for k in list(figures) if k.endswith(suffix)
        }:
            figures.setdefault("budgets", {})[budget] = {
                k: v for k, v in own.items() if "/" not in k
            }
    if loaded.segments and "iou/0" in figures:
        names = loaded.class_names
        figures |= {"classes": names, "iou": [figures.pop(f"iou/{i}") for i in range(len(names))]}
    return figures


def _without_nan(value: Any) -> Any:
    """JSON has none. A class that neither occurs nor is predicted has that for its IoU."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _lines(figures: dict[str, Any], title: str, unit: str, loaded: LoadedModel) -> Iterator[str]:
    titles = _SEGMENTATION if "iou" in figures else _CLASSIFICATION

    def listed(values: dict[str, float]) -> str:
        shares = [f"{name} {values[key]:.2%}" for key, name in titles.items() if key in values]
        return ", ".join(shares + [f"{k} {v:.4g}" for k, v in values.items() if k not in titles])

    for name, iou in zip(figures.pop("classes", ()), figures.pop("iou", ())):
        yield f"{'absent' if math.isnan(iou) else f'{iou:.2%}':>8}  {name}"
    counted = "rounds" if loaded.thinking.rounds > 1 else "steps"
    for budget, values in figures.pop("budgets", {}).items():
        yield f"{title}at most {budget} {counted}: {listed(values)}"
    yield f"{title}{int(figures.pop('samples'))} {unit}: {listed(figures)}"
