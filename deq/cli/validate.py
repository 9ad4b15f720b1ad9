"""Measure a checkpoint's accuracy or IoU on its validation images, or on any others."""

from __future__ import annotations

import argparse
import json
import math

import torch

from deq.cli.common import LoadedModel, add_data_argument, add_model_arguments
from deq.training.errors import record_unreadable
from deq.training.evaluation import Evaluator

_CLASSIFICATION = {"top1": "top-1", "top5": "top-5"}
_SEGMENTATION = {"miou": "mean IoU", "accuracy": "pixel accuracy"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_data_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


@torch.no_grad()
def run(args: argparse.Namespace) -> None:
    loaded = LoadedModel(args)
    data, limit = loaded.validation_data(args.root, args.split), loaded.config.data.max_unreadable
    evaluator = Evaluator(loaded.task, loaded.device)
    unreadable: list[str] = []
    record_unreadable(unreadable, getattr(data.reader, "unreadable", ()), limit)
    for batch in loaded.stream(data):
        record_unreadable(unreadable, batch.unreadable, limit)
        images, labels = (part.to(loaded.device) for part in batch.labelled())
        evaluator.update(loaded.model, (loaded.transform.normalize(images), labels))
    results = evaluator.compute()
    if not (count := int(results.pop("samples"))):
        raise ValueError("no image could be read")
    names = loaded.class_names if loaded.segments and "iou/0" in results else []
    # A class that neither occurs nor is predicted has no IoU.
    ious = [None if math.isnan(x := results.pop(f"iou/{i}")) else x for i in range(len(names))]
    if args.json:
        by_class = {"classes": names, "iou": ious} if names else {}
        print(json.dumps({"images": count, "unreadable": len(unreadable), **results, **by_class}))
        return
    titles = _SEGMENTATION if names else _CLASSIFICATION
    shares = [f"{title} {results.pop(key):.2%}" for key, title in titles.items() if key in results]
    rest = [f"{name} {value:.4g}" for name, value in results.items()]
    for name, iou in zip(names, ious):
        print(f"{'absent' if iou is None else f'{iou:.2%}':>8}  {name}")
    print(f"{count} images: {', '.join(shares + rest)}")
