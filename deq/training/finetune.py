"""Start a model from another run's weights."""

from __future__ import annotations

import copy
import logging

from torch import Tensor, nn

from deq.checkpoint.format import read_checkpoint
from deq.checkpoint.loading import check_weights
from deq.models.mdeq import MDEQ
from deq.models.segmenter import MDEQSegmenter

log = logging.getLogger(__name__)


def start_from(path: str, model: nn.Module, class_names: list[str]) -> None:
    """Load the weights, but for the classifier's if the classes differ. Between an MDEQ that
    classifies and one that segments, the whole head starts anew."""
    checkpoint, own = read_checkpoint(path), model.state_dict()
    weights = dict(checkpoint["ema"] or checkpoint["state_dict"])
    if isinstance(model, MDEQ):
        weights = with_own_preconditioner(weights, own)
    segmented = checkpoint["config"]["data"]["labels"] == "masks"
    if isinstance(model, MDEQ) and isinstance(model, MDEQSegmenter) != segmented:
        log.info("%s was trained for another task, so the head starts anew.", path)
        head = ("neck.", "classifier.")
        weights = {name: value for name, value in weights.items() if not name.startswith(head)}
        weights |= {name: value for name, value in own.items() if name.startswith(head)}
    elif checkpoint["class_names"] != class_names:
        layers = _classifiers(model, weights, len(checkpoint["class_names"]), len(class_names))
        anew = f"the classifier starts anew ({', '.join(layers)})"
        kept = "give the model a get_classifier() to have that layer start anew"
        log.info(
            "The classes differ from those of %s%s.",
            path,
            f", so {anew}" if layers else f"; {kept}",
        )
        for name in layers:
            weights |= model.get_submodule(name).state_dict(prefix=f"{name}.")
    check_weights(own, weights)
    model.load_state_dict(weights)


def with_own_preconditioner(
    weights: dict[str, Tensor], own: dict[str, Tensor]
) -> dict[str, Tensor]:
    """`weights` for an MDEQ with the state `own`. Either may lack a preconditioner, which is soon
    learned."""
    learned = "deq.preconditioner."
    fitted = copy.copy(weights)  # It keeps the modules' versions, which loading looks at.
    for name in (name for name in weights.keys() ^ own.keys() if name.startswith(learned)):
        if fitted.pop(name, None) is None:
            fitted[name] = own[name]
    return fitted


def _classifiers(model: nn.Module, weights: dict[str, Tensor], before: int, now: int) -> list[str]:
    """What `get_classifier` gives, as in timm, or else the layers with an output for each class."""
    if callable(get_classifier := getattr(model, "get_classifier", None)):
        return [name for name, module in model.named_modules() if module is get_classifier()]
    names = [
        key.removesuffix(".weight")
        for key, value in model.state_dict().items()
        if key.endswith(".weight") and key in weights
        if (weights[key].shape[:1], value.shape[:1]) == ((before,), (now,))
    ]
    # With as many classes as before, a hidden layer may have that width by chance.
    return names if before != now or len(names) == 1 else []
