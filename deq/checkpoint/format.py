"""The checkpoint format.

A checkpoint is a `torch.save` of plain data. It has the keys `format`, `version`,
`config` (resolved), `class_names`, `state_dict`, `ema` (averaged weights, or `None`),
`unrolled_steps` (`None` once the model is an equilibrium) and `training` (what resuming needs).

Version 1 has no segmenters, no models of the user's own, and no state of tasks or callbacks.
"""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from deq.checkpoint.files import DamagedFile, read_tensors
from deq.models.layers import unrolled_steps

FORMAT, VERSION = "shine-deq", 2
_KEYS = ("config", "class_names", "state_dict", "ema", "unrolled_steps", "training")


def serialize(
    config: dict[str, Any],
    class_names: list[str],
    model: nn.Module,
    ema: nn.Module | None = None,
    training: dict[str, Any] | None = None,
) -> memoryview:
    """The bytes of a checkpoint."""
    averaged = None if ema is None else ema.state_dict()
    values = (config, class_names, model.state_dict(), averaged, unrolled_steps(model), training)
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "version": VERSION, **dict(zip(_KEYS, values))}, buffer)
    return buffer.getbuffer()


def to_safetensors(checkpoint: dict[str, Any], model: nn.Module) -> bytes:
    """`model`'s weights, with the rest of `checkpoint`, training state aside, as metadata."""
    rest = checkpoint | {"state_dict": None, "ema": None, "training": None}
    # Copies, since safetensors refuses tied weights.
    weights = {name: value.contiguous().clone() for name, value in model.state_dict().items()}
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
    if isinstance(checkpoint, dict) and "pytorch-lightning_version" in checkpoint:
        raise ValueError(
            f"{path} is in Lightning's format; use a run's last.ckpt or best.ckpt, or for a "
            "DEQModule its load_from_checkpoint"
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
    try:
        return _from_version_1(checkpoint) if version == 1 else checkpoint
    except (KeyError, TypeError) as error:
        raise DamagedFile(f"{path} has a damaged config") from error


def _from_version_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """All of its models classify. The config's other new keys take their defaults."""
    config, training = checkpoint["config"], checkpoint["training"]
    config = config | {
        "data": {"labels": "classes"} | config["data"],
        "deq": {"train_steps": None} | config["deq"],
    }
    if training is not None:
        training = {
            "data": {"training": training["images"]},
            "task": {},
            "callbacks": {},
        } | training
    return checkpoint | {"version": 2, "config": config, "training": training}
