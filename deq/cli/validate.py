"""Measure a checkpoint's accuracy on its validation images, or on any others."""

from __future__ import annotations

import argparse
import json

import torch

from deq.cli.common import LoadedModel, add_data_argument, add_model_arguments
from deq.training.errors import record_unreadable
from deq.training.evaluation import Evaluator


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
    if args.json:
        print(json.dumps({"images": count, "unreadable": len(unreadable), **results}))
        return
    shares = [f"top-{k} {results.pop(f'top{k}'):.2%}" for k in (1, 5) if f"top{k}" in results]
    rest = [f"{name} {value:.4g}" for name, value in results.items()]
    print(f"{count} images: {', '.join(shares + rest)}")
