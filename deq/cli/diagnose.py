"""Compare solvers and backward methods on a checkpoint, and recommend a setting."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import cross_entropy
from tqdm import tqdm

from deq._core.checks import check_int
from deq.backward.base import Backward
from deq.backward.shine import SHINE
from deq.cli import common
from deq.data.dataset import Batch, evaluation_batch
from deq.data.readers.base import IGNORE_INDEX
from deq.data.sampler import BatchIndices
from deq.diagnostics.gradients import Method, diagnose, usual_methods
from deq.models.layers import find_layers, set_unrolled_steps
from deq.options import parse
from deq.solvers.adjoint_broyden import AdjointBroyden
from deq.training.thinking import Thinking


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser, batch_size=16)
    common.add_data_argument(parser)
    add = parser.add_argument
    add("--batches", type=int, default=4, help="how many to draw; default: %(default)s")
    add("--images", type=int, default=512, help="for accuracy by budget; default: %(default)s")
    add("-b", "--backward", action="append", help="test this instead of the usual set; repeatable")
    add("--reference_steps", type=int, default=150, help="the exact gradient's budget")
    add("-o", "--output", type=Path, default=Path("diagnosis.png"), help="default: %(default)s")
    common.add_force_argument(parser)


def run(args: argparse.Namespace) -> None:
    check_int("--batches", args.batches, 1)
    check_int("--images", args.images, 0)
    if args.unrolled:
        raise ValueError("diagnose examines the equilibrium, so --unrolled does not apply")
    if args.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"the output must end in .png, .pdf or .svg, got {args.output}")
    common.check_output(args.output, args.force)
    loaded = common.LoadedModel(args)
    loaded.thinking = Thinking()  # It examines one solve.
    if len(layers := find_layers(loaded.model)) != 1:
        raise ValueError(f"the model has {len(layers)} DEQ layers; use deq.diagnose(layer=)")
    (layer,), data = layers.values(), loaded.validation_data(args.root, args.split)
    set_unrolled_steps(loaded.model, None)  # a checkpoint from the warm-up is solved too
    layer.eval_steps = args.steps  # it is training's budget that matters for gradients
    order = np.random.default_rng(0).permutation(len(data.reader))
    size = evaluation_batch(data, args.batch_size)

    def draw(count: int) -> list[Batch]:
        chosen = order[:count]
        found = [data[BatchIndices(chosen[at : at + size])] for at in range(0, len(chosen), size)]
        return [batch for batch in found if len(batch.images)]

    def accuracy(model: Any, batch: Batch) -> Tensor:
        hits = loaded.logits(loaded.inputs(batch)).argmax(1).cpu() == batch.labels
        # An image's score is the share of its labels that are right: one, or one for each pixel.
        right, counted = (
            x.reshape(len(x), -1).sum(1) for x in (hits, batch.labels != IGNORE_INDEX)
        )
        return (right / counted)[counted > 0]

    def loss(model: Any, batch: Batch) -> Tensor:
        labels = batch.labels.to(loaded.device)
        own = loaded.own_task.class_path or loaded.segments
        criterion = loaded.task.loss if own else cross_entropy
        if hasattr(model, "readout"):
            layer.outer_loss = lambda state: criterion(model.readout(state), labels)
        return criterion(loaded.logits(loaded.inputs(batch)), labels)

    methods: list[Method] = [parse(text, Backward) for text in args.backward or ()]
    if not methods:
        budget: Any = {"max_steps": args.steps or layer.solver.max_steps, "tol": layer.solver.tol}
        opa = (None, 5) if hasattr(loaded.model, "readout") else (None,)
        adjoint = (AdjointBroyden(opa_every=every, **budget) for every in opa)
        methods = [*usual_methods(layer.solver), *((solver, SHINE()) for solver in adjoint)]
    progress = tqdm(draw(args.batches * size), "Batches", leave=False, disable=None)
    found = diagnose(
        loaded.model,
        progress,
        loss,
        methods=methods,
        reference_steps=args.reference_steps,
        accuracy=accuracy if args.images else None,
        accuracy_batches=draw(args.images),
    )
    print(found)
    found.plot(args.output)
    print(f"Plot: {args.output}")
