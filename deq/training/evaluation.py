"""A model's outputs and figures on one batch, without Lightning."""

from __future__ import annotations

from torch import Tensor

from deq.models.mdeq import MDEQ

VALIDATION_FIGURES = ("loss", "top1", "top5", "residual", "steps")


def evaluate(model: MDEQ, images: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The logits, and each image's residual and steps if the model solves for its state."""
    if model.unrolled_steps is not None:
        return model(images), {}
    solution = model.solve(model.inject(images))
    return model.classify(solution.value), {"residual": solution.residual, "steps": solution.steps}
