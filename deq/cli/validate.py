"""Measure a checkpoint's accuracy on the validation images."""

from __future__ import annotations

import argparse
import json

import torch

from deq.cli.common import LoadedModel, add_data_argument, add_model_arguments
from deq.data.dataset import IGNORE_INDEX
from deq.training.errors import record_unreadable
from deq.training.evaluation import VALIDATION_FIGURES, evaluate
from deq.training.meters import AverageMeters, scores


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_data_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


@torch.no_grad()
def run(args: argparse.Namespace) -> None:
    loaded = LoadedModel(args)
    data, limit = loaded.validation_data(args.root), loaded.config.data.max_unreadable
    means, count = AverageMeters(VALIDATION_FIGURES).to(loaded.device), 0
    unreadable: list[str] = []
    record_unreadable(unreadable, getattr(data.reader, "unreadable", ()), limit)
    for batch in loaded.stream(data):
        record_unreadable(unreadable, batch.unreadable, limit)
        labels = batch.labels.to(loaded.device)
        logits, figures = evaluate(loaded.model, loaded.inputs(batch))
        means.add(scores(logits, labels) | figures, labels != IGNORE_INDEX)
        count += int((batch.labels != IGNORE_INDEX).sum())
    if not count:
        raise ValueError("no image could be read")
    results = means.compute_and_reset()
    if args.json:
        print(json.dumps({"images": count, "unreadable": len(unreadable), **results}))
        return
    top1, top5 = results.pop("top1"), results.pop("top5")
    rest = ", ".join(f"{name} {value:.4g}" for name, value in results.items())
    print(f"{count} images: top-1 {top1:.2%}, top-5 {top5:.2%}, {rest}")
