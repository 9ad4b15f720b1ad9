"""Classification."""

from __future__ import annotations

from typing import Any

import torch
from timm.data import Mixup
from torch import Tensor, nn
from torchmetrics import Metric

from deq._core.advice import advice, warn
from deq.data.readers.base import IGNORE_INDEX
from deq.training.tasks.base import Task, label_weight


class TopK(Metric):
    """Top-k accuracy. Unlike torchmetrics' own, it needs no count of the classes, never waits for
    the device, and counts an output that is not finite as wrong."""

    higher_is_better, full_state_update = True, False
    hits: Tensor
    total: Tensor

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = k
        for name in ("hits", "total"):
            self.add_state(name, torch.tensor(0), dist_reduce_fx="sum")

    def update(self, logits: Tensor, labels: Tensor) -> None:
        if labels.is_floating_point():  # probabilities
            labels = labels.argmax(1)
        guesses = logits.topk(min(self.k, logits.shape[1]), dim=1).indices
        hits = (guesses == labels.unsqueeze(1)).any(1) & logits.isfinite().all(1)
        self.hits = self.hits + hits.sum()
        self.total = self.total + (labels != IGNORE_INDEX).sum()

    def compute(self) -> Tensor:
        exact = torch.float64 if self.hits.is_cpu else torch.float32  # not all devices have it
        return self.hits.to(exact) / self.total


class ClassificationTask(Task):
    """Cross-entropy, with the metrics `top1` and `top5`.

    Args:
        num_classes: Needed for mixup and CutMix. If given, the logits are checked against it.
        label_smoothing: Share of each label spread over all classes, in training.
        mixup: Mixup's alpha.
        cutmix: CutMix's alpha.
    """

    def __init__(
        self,
        num_classes: int | None = None,
        *,
        label_smoothing: float = 0.0,
        mixup: float = 0.0,
        cutmix: float = 0.0,
    ) -> None:
        super().__init__(metrics={"top1": TopK(1), "top5": TopK(5)}, monitor="top1")
        self.num_classes, self.label_smoothing, self.mixup = num_classes, label_smoothing, None
        if mixup or cutmix:
            if num_classes is None:
                raise ValueError("mixup and cutmix need num_classes")
            self.mixup = Mixup(mixup, cutmix, label_smoothing=0, num_classes=num_classes)

    def augment(self, inputs: Any, target: Any) -> tuple[Any, Any]:
        if self.mixup is None:
            return inputs, target
        even = len(target) // 2 * 2  # timm mixes in pairs, and in place
        mixed, labels = self.mixup(inputs[:even].clone(), target[:even])
        if even == len(target):
            return mixed, labels
        last = nn.functional.one_hot(target[even:], labels.shape[1]).to(labels)
        return torch.cat([mixed, inputs[even:]]), torch.cat([labels, last])

    def loss(self, output: Any, target: Any) -> Tensor:
        if not isinstance(output, Tensor) or output.ndim < 2 or output.shape[1] < 2:
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise TypeError(
                f"classification needs logits as (batch, classes), got {found}; for other "
                "outputs, give a Task"
            )
        if self.num_classes not in (None, output.shape[1]):
            counts = f"the model gives {output.shape[1]} logits for {self.num_classes} classes"
            warn(advice(counts, "logits-and-classes-differ"))
        logits = output.to(torch.promote_types(output.dtype, torch.float32))
        smoothing = self.label_smoothing if self.training else 0.0
        return nn.functional.cross_entropy(logits, target, label_smoothing=smoothing)

    def loss_weight(self, target: Any) -> Tensor | None:
        return label_weight(target, None, IGNORE_INDEX)

    def describe(self, score: float) -> tuple[str, str]:
        return "Top-1 accuracy", f"{score:.2%}"
