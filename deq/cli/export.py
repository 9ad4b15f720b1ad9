"""Write a model as a torch.export program (.pt2), or its weights as .safetensors."""

from __future__ import annotations

import argparse
import io
from pathlib import Path

import torch

from deq._core.checks import check_int
from deq.checkpoint.files import write_atomically
from deq.checkpoint.format import to_safetensors
from deq.cli import common
from deq.models.layers import find_layers, unrolled_steps


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser, batch_size=None)
    parser.add_argument("output", type=Path, help="a name that ends in .pt2 or .safetensors")
    sizes = "fix a segmenter's image size, which is otherwise free"
    parser.add_argument("--size", type=int, nargs=2, metavar=("HEIGHT", "WIDTH"), help=sizes)
    common.add_force_argument(parser)
    parser.set_defaults(device="cpu")


def run(args: argparse.Namespace) -> None:
    if args.output.suffix not in (".pt2", ".safetensors"):
        raise ValueError(f"the output must end in .pt2 or .safetensors, got {args.output}")
    common.check_output(args.output, args.force)
    loaded = common.LoadedModel(args, needs_images=args.output.suffix == ".pt2")
    if args.output.suffix == ".pt2" and (rounds := loaded.config.deq.rounds) > 1 and not args.steps:
        raise ValueError(
            f"the run evaluated in {rounds} rounds, but a program makes one; give it as many "
            "--steps as it needs"
        )
    model = loaded.model
    if args.size and not (loaded.segments and args.output.suffix == ".pt2"):
        raise ValueError("--size is for a segmenter's .pt2 program")
    for side in args.size or ():
        check_int("--size", side, 1)
    if args.output.suffix == ".safetensors":
        config, layers = loaded.config, list(find_layers(model).values())
        if args.solver is not None and layers:
            config.solver = repr(layers[0].solver)
            if not layers[0].solver.has_estimate:
                config.backward = "Implicit()"
        if args.solver is not None or args.steps is not None:
            config.deq.eval_steps = args.steps
        changes = {"config": config.to_dict(), "unrolled_steps": unrolled_steps(model)}
        write_atomically(args.output, to_safetensors(loaded.checkpoint | changes, model))
        print(f"Wrote {args.output}")
        return
    shape = (len(loaded.transform.mean), *(args.size or [loaded.transform.size] * 2))
    free = {} if args.batch_size else {0: torch.export.Dim.DYNAMIC}
    any_size = loaded.segments and not args.size
    if any_size:
        shape = (shape[0], 257, 385)
        free |= dict.fromkeys((2, 3), torch.export.Dim.DYNAMIC)
    example = torch.zeros(args.batch_size or 2, *shape, device=loaded.device)
    buffer = io.BytesIO()
    with torch.no_grad():
        torch.export.save(torch.export.export(model, (example,), dynamic_shapes=(free,)), buffer)
    write_atomically(args.output, buffer.getbuffer())
    count = args.batch_size or "any number of"
    which = "any size" if any_size else f"shape {shape}"
    print(f"Wrote {args.output}, for {count} normalised images of {which}")
