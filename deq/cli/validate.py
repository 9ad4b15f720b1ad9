"""Measure a checkpoint's accuracy on the validation images."""

from __future__ import annotations

import argparse
import json

import torch

from deq.cli.common import Opened, add_data_argument, add_model_arguments
from deq.data.dataset import IGNORED
from deq.training.errors import note_unreadable
from deq.training.evaluation import VALIDATION_FIGURES, evaluate
from deq.training.meters import Means, scores


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_data_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


@torch.no_grad()
def run(args: argparse.Namespace) -> None:
    opened = Opened(args)
    data, limit = opened.validation_data(args.root), opened.config.data.max_unreadable
    means, count = Means(VALIDATION_FIGURES).to(opened.device), 0
    unreadable: list[str] = []
    note_unreadable(unreadable, getattr(data.source, "unreadable", ()), limit)
    for batch in opened.stream(data):
        note_unreadable(unreadable, batch.unreadable, limit)
        labels = batch.labels.to(opened.device)
        logits, figures = evaluate(opened.model, opened.inputs(batch))
        means.add(scores(logits, labels) | figures, labels != IGNORED)
        count += int((batch.labels != IGNORED).sum())
    if not count:
        raise ValueError("no image could be read")
    results = means.drain()
    if args.json:
        print(json.dumps({"images": count, "unreadable": len(unreadable), **results}))
        return
    top1, top5 = results.pop("top1"), results.pop("top5")
    rest = ", ".join(f"{name} {value:.4g}" for name, value in results.items())
    print(f"{count} images: top-1 {top1:.2%}, top-5 {top5:.2%}, {rest}")
