"""Start a model from another run's weights."""

from __future__ import annotations

import logging

from torch import nn

from deq.checkpoint.format import read_checkpoint
from deq.checkpoint.loading import check_weights

log = logging.getLogger(__name__)


def start_from(path: str, model: nn.Module, class_names: list[str]) -> None:
    """Load the weights, but for the classifier's if the classes differ."""
    checkpoint, own = read_checkpoint(path), model.state_dict()
    weights = dict(checkpoint["ema"] or checkpoint["state_dict"])
    if checkpoint["class_names"] != class_names:
        log.info("The classes differ from those of %s, so the classifier starts anew.", path)
        weights |= {name: own[name] for name in _classifier_keys(model, len(class_names))}
    check_weights(own, weights)
    model.load_state_dict(weights)


def _classifier_keys(model: nn.Module, classes: int) -> list[str]:
    """It is what `get_classifier` gives, as in timm, or the last layer with an output a class."""
    modules = dict(model.named_modules())
    if callable(get_classifier := getattr(model, "get_classifier", None)):
        names = [name for name, module in modules.items() if module is get_classifier()]
    else:
        weights = {name: getattr(module, "weight", None) for name, module in modules.items()}
        names = [name for name, w in weights.items() if getattr(w, "shape", ())[:1] == (classes,)]
    return list(modules[names[-1]].state_dict(prefix=f"{names[-1]}.")) if names else []
