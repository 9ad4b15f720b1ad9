"""The name that a layer has in its model, for warnings."""

from __future__ import annotations

import inspect

from torch import nn


def path_in_caller(layer: nn.Module) -> str:
    """Such as `Net.blocks.2.deq`, or "" if no module that holds `layer` is being called. A module
    doesn't know its parents, so they are looked for among the callers."""
    callers, frame = [], inspect.currentframe()
    while frame is not None:
        code = frame.f_code
        if code.co_name in ("forward", "training_step") and code.co_varnames[:1] == ("self",):
            callers.append(frame.f_locals.get("self"))
        frame = frame.f_back
    for caller in reversed(callers):
        for path, module in caller.named_modules() if isinstance(caller, nn.Module) else ():
            if module is layer and path:
                return f"{type(caller).__name__}.{path}"
    return ""
