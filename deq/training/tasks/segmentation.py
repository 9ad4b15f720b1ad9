"""Semantic segmentation: a class for each pixel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from deq._core.checks import check_int, check_number
from deq.data.readers.base import IGNORE_INDEX
from deq.models.segmenter import resize
from deq.training.tasks.base import Task
from deq.training.tiles import LARGEST_TILE, tiles

_MOST_LOGITS = 2**27
"""In one pass of an evaluation. They take 512 MiB, and the loss as much again."""


class IoU(Metric):
    """Intersection over union, from the pixels of all batches and ranks together.

    Unlike torchmetrics' Jaccard index, it gives NaN for a class that neither occurs nor is
    predicted, and counts an output that is not finite as wrong.
    """

    higher_is_better, full_state_update = True, False
    counts: Tensor

    def __init__(self, num_classes: int, ignore_index: int) -> None:
        super().__init__()
        self.num_classes, self.ignore_index = num_classes, ignore_index
        # Pixels by class: right, labelled and predicted. The last column takes what doesn't count.
        zeros = torch.zeros(3, num_classes + 1, dtype=torch.int64)
        self.add_state("counts", zeros, dist_reduce_fx="sum")

    def update(self, logits: Tensor, masks: Tensor) -> None:
        logits, labels = _aligned(logits, masks, self.num_classes, self.ignore_index)
        largest, guesses = logits.max(1)
        ignored, nowhere = labels == IGNORE_INDEX, self.num_classes
        guesses = guesses.masked_fill(ignored | ~largest.isfinite(), nowhere)
        labels = labels.masked_fill(ignored, nowhere)
        rows = torch.stack([labels.masked_fill(labels != guesses, nowhere), labels, guesses])
        rows = rows.flatten(1)
        self.counts = self.counts.scatter_add(1, rows, rows.new_ones(()).expand_as(rows))

    def compute(self) -> dict[str, Tensor]:
        exact = torch.float64 if self.counts.is_cpu else torch.float32  # not all devices have it
        right, labelled, predicted = self.counts[:, :-1].to(exact)
        iou = right / (labelled + predicted - right)
        if 0 <= self.ignore_index < self.num_classes:
            iou[self.ignore_index] = torch.nan
        return {"miou": iou.nanmean(), "accuracy": right.sum() / labelled.sum(), "iou": iou}


class SegmentationTask(Task):
    """Cross-entropy for each pixel. Validation gives `miou`, the pixels' `accuracy`, and each
    class's intersection over union as `iou/0`, `iou/1` and so on.

    The model gives logits as `(batch, classes, height, width)`, which are resized to the masks if
    need be. The masks hold class numbers, as `(batch, height, width)`.

    Args:
        num_classes: How many classes there are.
        class_weights: A weight for each class in the training loss.
        ignore_index: The label of pixels that don't count. Default: 255, unless that is a class.
            `DataModule` labels such pixels −100, which never counts.
        label_smoothing: Share of each label spread over all classes, in training.
    """

    metrics_in_training = False  # The mean of small batches' IoUs would mean little.
    class_weights: Tensor | None

    def __init__(
        self,
        num_classes: int,
        *,
        class_weights: Sequence[float] | Tensor | None = None,
        ignore_index: int | None = None,
        label_smoothing: float = 0.0,
    ) -> None:
        check_int("num_classes", num_classes, 2)
        if ignore_index is None:
            ignore_index = 255 if num_classes <= 255 else IGNORE_INDEX
        metrics = {"pixels": IoU(num_classes, ignore_index)}
        super().__init__(metrics=metrics, monitor="miou", mode="max")
        self.num_classes, self.ignore_index = num_classes, ignore_index
        self.label_smoothing, weights = label_smoothing, None
        if class_weights is not None:
            weights = torch.as_tensor(class_weights, dtype=torch.float32).clone()
            if weights.shape != (num_classes,):
                raise ValueError(
                    f"there are {weights.numel()} class weights for {num_classes} classes"
                )
            for weight in weights.tolist():
                check_number("each class weight", weight, zero=True)
        self.register_buffer("class_weights", weights, persistent=False)

    def parts(self, inputs: Any, target: Any) -> Iterator[tuple[Any, Any]]:
        """Large images go one by one, and very large ones in tiles. Each pixel counts once."""
        most = min(_MOST_LOGITS // self.num_classes, LARGEST_TILE**2)
        is_plain = isinstance(inputs, Tensor) and isinstance(target, Tensor)
        if not is_plain or inputs.shape[2:] != target.shape[-2:]:
            yield inputs, target
        elif (pixels := math.prod(inputs.shape[2:])) <= most:
            count = _MOST_LOGITS // self.num_classes // pixels
            yield from zip(inputs.split(count), target.split(count))
        else:
            for image, mask in zip(inputs.split(1), target.split(1)):
                for seen, kept, inner in tiles(image.shape[2], image.shape[3], math.isqrt(most)):
                    labels = torch.full_like(mask[..., *seen], IGNORE_INDEX, dtype=torch.int64)
                    labels[..., *inner] = mask[..., *kept]
                    yield image[..., *seen], labels

    def loss(self, output: Any, target: Any) -> Tensor:
        logits, labels = _aligned(output, target, self.num_classes, self.ignore_index)
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        weights = self.class_weights if self.training else None
        losses = nn.functional.cross_entropy(
            logits,
            labels,
            None if weights is None else weights.to(logits.dtype),
            reduction="none",  # torch's own mean is NaN for a batch with no labelled pixel
            label_smoothing=self.label_smoothing if self.training else 0.0,
        )
        counted = labels != IGNORE_INDEX
        total = counted.sum() if weights is None else (weights[labels * counted] * counted).sum()
        return losses.sum() / torch.where(total > 0, total, 1)

    def loss_weight(self, target: Any) -> Tensor | None:
        return (_labels(target, self.ignore_index) != IGNORE_INDEX).sum()

    def describe(self, score: float) -> tuple[str, str]:
        return "Mean IoU", f"{score:.2%}"


def _labels(masks: Any, ignore_index: int) -> Tensor:
    if isinstance(masks, Tensor) and masks.ndim == 4:  # as torchvision's masks are
        masks = masks.squeeze(1)
    if not isinstance(masks, Tensor) or masks.ndim != 3 or masks.is_floating_point():
        raise TypeError(
            f"masks must be integer class numbers as (batch, height, width), got {_shown(masks)}"
        )
    labels = masks.long()
    return labels.masked_fill(labels == ignore_index, IGNORE_INDEX)


def _aligned(logits: Any, masks: Any, classes: int, ignore_index: int) -> tuple[Tensor, Tensor]:
    """Logits and labels of the same size."""
    if not isinstance(logits, Tensor) or logits.ndim != 4 or logits.shape[1] != classes:
        raise TypeError(
            f"segmentation needs logits as (batch, {classes}, height, width), got {_shown(logits)}"
        )
    labels = _labels(masks, ignore_index)
    if labels.is_cpu:  # A GPU would have to be waited for, and its loss asserts the same.
        stray = labels[(labels >= classes) | ((labels < 0) & (labels != IGNORE_INDEX))]
        if len(stray):
            raise ValueError(
                f"a mask has the label {int(stray[0])}, but the {classes} classes are numbered 0 "
                f"to {classes - 1}; raise num_classes, or pass that label as ignore_index"
            )
    same = logits.shape[2:] == labels.shape[1:]
    return logits if same else resize(logits, labels.shape[1:]), labels


def _shown(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"{value.dtype} of shape {tuple(value.shape)}"
    return f"a {type(value).__name__}"
