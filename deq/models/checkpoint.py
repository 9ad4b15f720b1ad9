"""The checkpoint format: writing it safely, and opening it without trusting it.

A checkpoint is a `torch.save` of plain data. Version 1 has the keys `format`, `version`,
`config` (resolved), `class_names`, `state_dict`, `ema` (averaged weights, or `None`),
`unrolled_steps` (`None` once the model is an equilibrium) and `training` (what resuming needs).
"""

from __future__ import annotations

import io
import json
import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from deq.backward.base import Backward
from deq.backward.implicit import Implicit
from deq.models.config import MDEQConfig
from deq.models.images import Preprocess
from deq.models.mdeq import MDEQ
from deq.options import parse
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden

FORMAT, VERSION = "shine-deq", 1
_KEYS = ("config", "class_names", "state_dict", "ema", "unrolled_steps", "training")


class DamagedFile(ValueError):
    """A file that can't be read at all."""


class Trained(NamedTuple):
    """A model in eval mode, the transform for its images, and the names of its classes."""

    model: MDEQ
    transform: Preprocess
    class_names: list[str]


def write_atomically(path: Path, data: bytes | memoryview, keep_as: Path | None = None) -> None:
    """Replace `path` only once `data` is whole on disk, moving the old file to `keep_as`."""
    if keep_as is None:
        path = path.resolve()  # replace what a link points to, not the link
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def serialize(
    config: dict[str, Any],
    class_names: list[str],
    model: MDEQ,
    ema: MDEQ | None = None,
    training: dict[str, Any] | None = None,
) -> memoryview:
    """The bytes of a checkpoint."""
    averaged = None if ema is None else ema.state_dict()
    values = (config, class_names, model.state_dict(), averaged, model.unrolled_steps, training)
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "version": VERSION, **dict(zip(_KEYS, values))}, buffer)
    return buffer.getbuffer()


def read_tensors(path: str | Path) -> Any:
    """`torch.load` of plain data only, with its checksums verified."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file")
    with open(path, "rb") as file:
        try:
            # torch.load doesn't notice changed bytes inside a tensor.
            if zipfile.is_zipfile(file) and zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            with warnings.catch_warnings(action="ignore"):
                return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged pickle can raise anything
            raise DamagedFile(
                f"{path} is truncated, damaged, or no checkpoint of plain tensors"
            ) from error


def to_safetensors(checkpoint: dict[str, Any], model: MDEQ) -> bytes:
    """`model`'s weights, with the rest of `checkpoint`, training state aside, as metadata."""
    rest = checkpoint | {"state_dict": None, "ema": None, "training": None}
    weights = {name: value.contiguous() for name, value in model.state_dict().items()}
    return safetensors.torch.save(weights, {"format": "pt", FORMAT: json.dumps(rest)})


def _read_safetensors(path: str | Path) -> Any:
    try:
        with safetensors.safe_open(path, "pt") as file:
            rest = json.loads((file.metadata() or {}).get(FORMAT, "{}"))
            return rest | {"state_dict": {name: file.get_tensor(name) for name in file.keys()}}  # noqa: SIM118
    except (safetensors.SafetensorError, ValueError, TypeError) as error:
        raise DamagedFile(f"{path} is truncated, damaged, or no safetensors file") from error


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Read a checkpoint, or the last one in a run's folder."""
    if Path(path).is_dir():
        path = Path(path, "last.ckpt")
    checkpoint = (
        _read_safetensors(path) if str(path).endswith(".safetensors") else read_tensors(path)
    )
    if not isinstance(checkpoint, dict) or checkpoint.get("format") != FORMAT:
        raise ValueError(
            f"{path} is no shine-deq checkpoint; official MDEQ weights need `deq-train convert`"
        )
    version = checkpoint.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this shine-deq reads up to {VERSION}; "
            "upgrade it"
        )
    if missing := [key for key in ("version", *_KEYS) if key not in checkpoint]:
        raise DamagedFile(f"{path} lacks {', '.join(missing)}")
    return checkpoint


def check_weights(wanted: Mapping[str, Tensor], given: Mapping[str, Tensor]) -> None:
    """Raise, naming the tensors, unless `given` has just the names and shapes of `wanted`."""
    faults = {
        "missing": [name for name in wanted if name not in given],
        "left over": [name for name in given if name not in wanted],
        "wrong shape": [
            f"{name} is {tuple(given[name].shape)}, not {tuple(value.shape)}"
            for name, value in wanted.items()
            if name in given and given[name].shape != value.shape
        ],
    }
    parts = [
        f"{fault}: {', '.join(names[:5])}" + (f" and {len(names) - 5} more" if names[5:] else "")
        for fault, names in faults.items()
        if names
    ]
    if parts:
        raise ValueError(f"the weights don't fit the model ({'; '.join(parts)})")


def backward_of(config: dict[str, Any]) -> Backward:
    """A config's backward method. A bare `Implicit` takes Broyden's method, as MDEQ does."""
    backward: Backward = parse(config["backward"], Backward)
    if isinstance(backward, Implicit):
        usual = Broyden(max_steps=config["deq"]["backward_steps"], tol=1e-4)
        return Implicit(backward.solver or usual, max_order=1)
    return backward


def build_model(config: dict[str, Any], **overrides: Any) -> MDEQ:
    """The model that a resolved config describes. `overrides` are keywords of `MDEQ`."""
    keywords = {
        "num_classes": config["data"]["num_classes"],
        "in_chans": len(config["data"]["mean"]),
        "solver": config["solver"],
        "eval_steps": config["deq"]["eval_steps"],
        "jitter": config["deq"]["jitter"],
    }
    if "backward" not in overrides:
        keywords["backward"] = backward_of(config)
    return MDEQ(MDEQConfig(**config["model"]), **(keywords | overrides))


def build_transform(config: dict[str, Any]) -> Preprocess:
    """The transform that a resolved config describes."""
    data = config["data"]
    mean, std = tuple(data["mean"]), tuple(data["std"])
    return Preprocess(data["image_size"], data["crop_ratio"], mean, std)


def load_checkpoint(
    path: str | Path,
    *,
    steps: int | None = None,
    unrolled: bool | None = None,
    solver: Solver | str | None = None,
    ema: bool = True,
) -> Trained:
    """Open a checkpoint as a plain module, with its transform and class names.

    Nothing that the file names is imported or called.

    Args:
        path: A checkpoint, or a run's folder for its last one.
        steps: Another step budget.
        unrolled: Apply the cell `steps` times rather than solve. By default that is so for a
            checkpoint from the warm-up, unless `solver` is given.
        solver: Another solver. Spelled as text, it keeps the checkpoint's budget and tolerance.
        ema: Take the averaged weights, if the run kept them.
    """
    return restore(read_checkpoint(path), steps=steps, unrolled=unrolled, solver=solver, ema=ema)


def restore(
    checkpoint: dict[str, Any],
    *,
    steps: int | None = None,
    unrolled: bool | None = None,
    solver: Solver | str | None = None,
    ema: bool = True,
) -> Trained:
    """`load_checkpoint`, for one that has been read."""
    config = checkpoint["config"]
    overrides: dict[str, Any] = {}
    if unrolled or (unrolled is None and solver is None and checkpoint["unrolled_steps"]):
        depth = checkpoint["unrolled_steps"] or config["deq"]["warmup_depth"]
        overrides["unrolled_steps"] = depth if steps is None else steps
    if solver is not None:
        if isinstance(solver, str):
            solver = override_solver(config["solver"], solver)
        assert isinstance(solver, Solver)
        overrides |= {"solver": solver, "eval_steps": None}
        if not solver.has_estimate:
            overrides["backward"] = Implicit()
    if steps is not None:
        overrides["eval_steps"] = steps
    with torch.random.fork_rng(devices=[]):  # the initial weights are thrown away
        model = build_model(config, **overrides)
    weights = (ema and checkpoint["ema"]) or checkpoint["state_dict"]
    check_weights(model.state_dict(), weights)
    model.load_state_dict(weights)
    return Trained(model.eval(), build_transform(config), list(checkpoint["class_names"]))


def override_solver(old: str, new: str) -> Solver:
    """The solver `new`, with the budget and tolerances of `old` wherever it states none."""
    previous = parse(old, Solver)
    return parse(new, Solver, max_steps=previous.max_steps, tol=previous.tol, atol=previous.atol)
