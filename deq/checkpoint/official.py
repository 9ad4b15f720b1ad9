"""Read the weights and configs of the official MDEQ and SHINE code."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from deq.checkpoint.loading import check_weights
from deq.models.config import MDEQConfig
from deq.models.mdeq import MDEQ
from deq.models.segmenter import MDEQSegmenter

# Stale copies of the cell, and of the head in OPA runs.
_COPY = re.compile(r"deq\.func(_copy)?\.|\w+_copy\.")

_ONLY = {"NAME": "mdeq", "WNORM": True, "CONV_INJECTION": False}
_ONLY_IN_STAGE = {"NUM_MODULES": 1, "BLOCK": "BASIC", "FUSE_METHOD": "SUM", "GROUP_NORM": False}
_READ = {
    *("NUM_LAYERS", "NUM_CLASSES", "NUM_GROUPS", "DROPOUT", "DOWNSAMPLE_TIMES", "IMAGE_SIZE"),
    *("EXPANSION_FACTOR", "BLOCK_GN_AFFINE", "FUSE_GN_AFFINE", "POST_GN_AFFINE", "EXTRA"),
    *("F_THRES", "B_THRES", "NUM_BRANCHES", "NUM_BLOCKS", "BIG_KERNELS", "NUM_CHANNELS"),
    *("HEAD_CHANNELS", "FINAL_CHANSIZE", "FULL_STAGE", "LIM_MEM", "FINAL_CONV_KERNEL"),
}
_WITHOUT_EFFECT = {"INIT_WEIGHTS", "PRETRAINED", "OPA_FREQ"}


@dataclass(frozen=True)
class OfficialConfig:
    """What an official YAML file says about the model."""

    model: MDEQConfig
    num_classes: int
    image_size: int | tuple[int, int]
    unrolled_steps: int
    forward_steps: int
    backward_steps: int
    solver: str
    memory: int | None
    segments: bool


def read_official_config(document: Any, keys: Iterable[str] = ()) -> OfficialConfig:
    """Translate a parsed official YAML file. An option that this package lacks is an error.

    `keys` are the names of the weights, which settle what the file leaves open.
    """
    model = _get(document, "MODEL")
    stage = _get(document, "MODEL.EXTRA.FULL_STAGE")
    channels = _get(document, "MODEL.EXTRA.FULL_STAGE.NUM_CHANNELS")
    scales = len(channels)
    per_scale = {"NUM_BRANCHES": scales, "NUM_BLOCKS": [1] * scales, "BIG_KERNELS": [0] * scales}
    _check_options(model, "MODEL", _ONLY)
    _check_options(model["EXTRA"], "MODEL.EXTRA", {})
    _check_options(stage, "MODEL.EXTRA.FULL_STAGE", _ONLY_IN_STAGE | per_scale)
    solving = {**model, **(document.get("DEQ") or {})}
    solver = solving.get("F_SOLVER", "broyden")
    if solver not in ("broyden", "anderson"):
        raise ValueError(f"DEQ.F_SOLVER: {solver} is not supported, only broyden and anderson")
    # The configs for classification may have the last convolution's key too.
    segments = "HEAD_CHANNELS" not in stage and "FINAL_CONV_KERNEL" in model["EXTRA"]
    if segments:
        head = {"head_channels": (), "mask_kernel": model["EXTRA"]["FINAL_CONV_KERNEL"]}
        width, height = _get(document, "TRAIN.IMAGE_SIZE")
        size: Any = (height, width)
    else:
        head = {
            "head_channels": _get(document, "MODEL.EXTRA.FULL_STAGE.HEAD_CHANNELS"),
            "final_channels": _get(document, "MODEL.EXTRA.FULL_STAGE.FINAL_CHANSIZE"),
        }
        size = _get(document, "MODEL.IMAGE_SIZE")
    downsamples = _get(document, "MODEL.DOWNSAMPLE_TIMES")
    if isinstance(downsamples, int) and downsamples > 2:
        # The SHINE code stops at two, and locuslab/deq adds a third convolution.
        downsamples = 3 if any("downsample.DS3" in key for key in keys) else 2
    return OfficialConfig(
        MDEQConfig(
            channels=channels,
            expansion=_get(document, "MODEL.EXPANSION_FACTOR"),
            groups=_get(document, "MODEL.NUM_GROUPS"),
            downsamples=downsamples,
            dropout=model.get("DROPOUT", 0.0),
            block_affine=model.get("BLOCK_GN_AFFINE", True),
            fuse_affine=model.get("FUSE_GN_AFFINE", True),
            post_affine=model.get("POST_GN_AFFINE", True),
            **head,
        ),
        num_classes=_get(document, "DATASET.NUM_CLASSES" if segments else "MODEL.NUM_CLASSES"),
        image_size=size[0] if isinstance(size, list) else size,
        unrolled_steps=_get(document, "MODEL.NUM_LAYERS"),
        forward_steps=solving.get("F_THRES", 30),
        backward_steps=solving.get("B_THRES", 40),
        solver=solver,
        # yacs reads the word None as Python does, and YAML as text.
        memory=None if model.get("LIM_MEM") == "None" else model.get("LIM_MEM"),
        segments=segments,
    )


def _get(document: Any, path: str) -> Any:
    for key in path.split("."):
        if not isinstance(document, Mapping) or key not in document:
            raise ValueError(f"the config has no {path}; is it the official MDEQ YAML file?")
        document = document[key]
    return document


def _check_options(section: Mapping[str, Any], path: str, only: dict[str, Any]) -> None:
    for key, value in section.items():
        if key in only and value != only[key]:
            raise ValueError(f"{path}.{key}: {value} is not supported, only {only[key]}")
        if key not in only and key not in _READ | _WITHOUT_EFFECT:
            raise ValueError(f"{path}.{key} is not a supported option")


def official_state_dict(checkpoint: Any) -> dict[str, Tensor]:
    """The weights in an official checkpoint, already read by `torch.load`."""
    if isinstance(checkpoint, Mapping):
        checkpoint = checkpoint.get("state_dict", checkpoint)
    if not isinstance(checkpoint, Mapping) or not all(
        isinstance(key, str) and isinstance(value, Tensor) for key, value in checkpoint.items()
    ):
        raise ValueError("the file holds no state dict, neither bare nor under 'state_dict'")
    # The segmentation code saves its model inside a wrapper, beside the loss's class weights.
    named = ((key.removeprefix("module."), value) for key, value in checkpoint.items())
    return {key.removeprefix("model."): value for key, value in named if key[:5] != "loss."}


def load_official_weights(model: MDEQ, checkpoint: Any) -> None:
    """Load an official checkpoint, already read by `torch.load`: all of it or none."""
    given = official_state_dict(checkpoint)
    names = {name: _official_name(name, model) for name in model.state_dict()}
    # Weight norm's product may be stored beside its factors.
    given = {k: v for k, v in given.items() if not _COPY.match(k) and f"{k}_v" not in given}
    wanted = {names[name]: value for name, value in model.state_dict().items()}
    for name, value in wanted.items():
        if name.endswith("num_batches_tracked"):  # older versions of torch don't save it
            given.setdefault(name, value)
    check_weights(wanted, given)
    model.load_state_dict({name: given[names[name]] for name in model.state_dict()})


def _official_name(name: str, model: MDEQ) -> str:
    """The official key for one of this package's."""

    def fused(m: re.Match[str]) -> str:
        step = "" if int(m[2]) > int(m[1]) else f"{int(m[3]) // 3}."
        return (
            f"fullstage.fuse_layers.{m[1]}.{m[2]}.net.{step}{'gnorm' if int(m[3]) % 3 else 'conv'}."
        )

    renames: list[tuple[str, Any]] = [
        (r"\.parametrizations\.weight\.original0$", ".weight_g"),
        (r"\.parametrizations\.weight\.original1$", ".weight_v"),
        (r"^stem\.3\." if model.config.downsamples == 3 else r"^stem\.2\.", "stage0."),
        (r"^stem\.2\.0\.", "downsample.DS3."),
        (r"^stem\.2\.1\.", "downsample.DS3-BN."),
        (r"^stem\.(\d)\.(\d)\.", lambda m: f"downsample.{3 * int(m[1]) + int(m[2])}."),
        (r"^deq\.cell\.blocks\.(\d+)\.norm", r"deq.cell.blocks.\1.gn"),
        (r"^deq\.cell\.blocks\.(\d+)\.", r"fullstage.branches.\1.blocks.0."),
        (r"^deq\.cell\.fusions\.(\d+)\.sources\.(\d+)\.(\d+)\.", fused),
        (r"^deq\.cell\.fusions\.", "fullstage.post_fuse_layers."),
        (r"^neck\.bottlenecks\.(\d+)\.", r"incre_modules.\1.0."),
        (r"^neck\.downs\.", "downsamp_modules."),
        (r"^neck\.final\.", "final_layer."),
        (r"^neck\.conv\.", "last_layer.0."),
        (r"^neck\.norm\.", "last_layer.1."),
        (r"^classifier\.", "last_layer.3." if isinstance(model, MDEQSegmenter) else "classifier."),
        (r"\.shortcut\.", ".downsample."),
        (r"\.norm\.", ".gnorm."),
        (r"\.norm(\d)\.", r".bn\1."),
    ]
    for pattern, replacement in renames:
        name = re.sub(pattern, replacement, name)
    return name
