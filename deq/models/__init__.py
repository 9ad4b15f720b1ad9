"""The multiscale deep equilibrium model. Importing this registers it with timm."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from deq.models import timm_models  # noqa: F401
from deq.models.config import MDEQConfig
from deq.models.mdeq import MDEQ
from deq.models.segmenter import MDEQSegmenter

if TYPE_CHECKING:
    from deq.checkpoint.loading import Trained, load_checkpoint
    from deq.data.images import Preprocess

__all__ = ["MDEQ", "MDEQConfig", "MDEQSegmenter", "Preprocess", "Trained", "load_checkpoint"]

# These modules depend on this package, so they are imported on first use.
_LAZY = {
    "Preprocess": "deq.data.images",
    "Trained": "deq.checkpoint.loading",
    "load_checkpoint": "deq.checkpoint.loading",
}

# Pickles from the first release look for `Preprocess` and `Trained` under these module names.
sys.modules["deq.models.images"] = sys.modules["deq.models.checkpoint"] = sys.modules[__name__]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
