"""Finding a private name that torch may no longer have."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NoReturn

import torch


def find(path: str, substitute: Any = None) -> Any:
    """What `path`, such as `torch._C._functorch`, names, or `substitute` if it is gone."""
    found: Any = torch
    names = path.split(".")
    try:
        for end, name in enumerate(names[1:], 2):
            has_it = hasattr(found, name)
            found = (
                getattr(found, name) if has_it else importlib.import_module(".".join(names[:end]))
            )
    except ImportError:
        return substitute
    return found


def needed(path: str, feature: str) -> Callable[..., Any]:
    """The function at `path`. If it is gone, a call says that `feature` is lost."""

    def lost(*_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(
            f"{feature} needs {path}, which torch {torch.__version__} doesn't have; update "
            "shine-deq, or install an earlier torch"
        )

    return find(path, lost)
