"""What a model is trained to do."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from deq._core.advice import advice, warn
from deq._core.checks import nearest
from deq._core.trees import tensors

_TARGETS = ("target", "targets", "label", "labels", "y")


class _Positional(tuple[Any, ...]):
    """Several inputs of a model, in order."""


class _Named(dict[str, Any]):
    """Its inputs by name."""


class Task(nn.Module):
    """A loss with its metrics. For other kinds of batch, subclass it and override its methods.

    Args:
        loss: `loss(output, target)` gives the batch's mean. Or override the method `loss`.
        metrics: torchmetrics by name, each updated with `(output, target)`. Training and
            validation get their own copies.
        monitor: The figure by which `deq-train` chooses `best.ckpt`: a metric's name, or `loss`.
        mode: `max` if a higher figure is better, or `min`. Default: what the metric says.

    Examples:
        >>> import torch, torchmetrics
        >>> from deq.training import Task
        >>> metrics = {"mae": torchmetrics.MeanAbsoluteError()}
        >>> task = Task(torch.nn.MSELoss(), metrics, monitor="mae")
        >>> task.loss(torch.zeros(2), torch.ones(2)), task.mode
        (tensor(1.), 'min')
    """

    metrics_in_training = True
    """Whether each training batch gets the metrics too, as well as the loss."""

    def __init__(
        self,
        loss: Callable[[Any, Any], Tensor] | None = None,
        metrics: Mapping[str, Metric] | MetricCollection | None = None,
        *,
        monitor: str = "loss",
        mode: Literal["min", "max"] | None = None,
    ) -> None:
        super().__init__()
        overridden = type(self).loss is not Task.loss
        if isinstance(loss, type) or not (callable(loss) or (loss is None and overridden)):
            raise TypeError(f"loss must be a function or a module such as MSELoss(), got {loss!r}")
        if not isinstance(metrics, Mapping | MetricCollection | None):
            raise TypeError(f"metrics must map names to torchmetrics, got {type(metrics).__name__}")
        named: dict[str, Any] = dict(metrics.items()) if metrics else {}
        if taken := {"loss", "residual", "steps", "fell_back", "samples"} & set(named):
            raise ValueError(f"the name {taken.pop()} is logged already; call the metric otherwise")
        self.criterion, self.metrics = loss, MetricCollection(named, compute_groups=False)
        if mode is None:
            if monitor != "loss" and monitor not in named:
                guess = nearest(monitor, ["loss", *named])
                raise ValueError(f"monitor {monitor} is not one of the metrics; is it {guess}?")
            higher = monitor != "loss" and named[monitor].higher_is_better
            if higher is None:
                raise ValueError(f"say whether a higher {monitor} is better, with mode= max or min")
            mode = "max" if higher else "min"
        if mode not in ("min", "max"):
            raise ValueError(f"mode must be min or max, got {mode!r}")
        self.monitor, self.mode = monitor, mode

    def unpack(self, batch: Any) -> tuple[Any, Any]:
        """A batch's input and target.

        The target is a tuple's last item, or in a dict the one called `target`, `label` or `y`.
        The model gets the rest: a tuple's in order, and a dict's by the names of its arguments.
        """
        if isinstance(batch, tuple | list) and len(batch) >= 2:
            return batch[0] if len(batch) == 2 else _Positional(batch[:-1]), batch[-1]
        if isinstance(batch, Mapping) and len(keys := [k for k in _TARGETS if k in batch]) == 1:
            return _Named({k: v for k, v in batch.items() if k not in keys}), batch[keys[0]]
        found = (
            f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
        )
        raise TypeError(
            f"a batch must be a pair (input, target), a longer tuple, or a dict with one key of "
            f"{', '.join(_TARGETS)}; got {found}. For other batches, override Task.unpack"
        )

    def augment(self, inputs: Any, target: Any) -> tuple[Any, Any]:
        """Change a training batch. The loss gets the new target, and the metrics the old one."""
        return inputs, target

    def parts(self, inputs: Any, target: Any) -> Iterator[tuple[Any, Any]]:
        """Cut an evaluation batch into parts that fit in memory. By default it is one part."""
        yield inputs, target

    def forward(self, model: nn.Module, inputs: Any) -> Any:
        """The model's output."""
        if isinstance(inputs, _Named):
            return _call_by_name(model, inputs)
        return model(*inputs) if isinstance(inputs, _Positional) else model(inputs)

    def halts(self, output: Any, target: Any) -> Tensor | None:
        """For training in rounds: whether each sample is done. `None` leaves that to the layers."""
        return None

    def loss(self, output: Any, target: Any) -> Tensor:
        """The batch's mean loss."""
        assert self.criterion is not None
        return self.criterion(output, target)

    def loss_weight(self, target: Any) -> Tensor | None:
        """How much a batch's mean loss counts in an epoch's. `None` stands for its length."""
        if isinstance(self.criterion, nn.CrossEntropyLoss | nn.NLLLoss):
            return label_weight(target, self.criterion.weight, self.criterion.ignore_index)
        return None

    def describe(self, score: float) -> tuple[str, str]:
        """The monitored figure's name and value, as a run's last lines give them."""
        return self.monitor, f"{score:.4g}"


def of_use(model: nn.Module, inputs: Any) -> Any:
    """A dict's inputs without those, such as the samples' names, that hold no tensor and that the
    model doesn't ask for."""
    if not isinstance(inputs, _Named):
        return inputs
    accepted = inspect.signature(model.forward).parameters
    return _Named(
        {key: value for key, value in inputs.items() if key in accepted or tensors(value)}
    )


def _call_by_name(model: nn.Module, inputs: dict[str, Any]) -> Any:
    """A model that names none of the inputs gets the only one, or else the whole dict."""
    accepted, inputs = inspect.signature(model.forward).parameters, of_use(model, inputs)
    takes_any = any(each.kind == each.VAR_KEYWORD for each in accepted.values())
    if not (named := {key: value for key, value in inputs.items() if key in accepted}):
        return model(*inputs.values()) if len(inputs) == 1 else model(dict(inputs))
    if takes_any:
        return model(**inputs)
    if unused := [key for key in inputs if key not in named]:
        message = f"the model has no argument {unused[0]}, so it doesn't get that part of the batch"
        warn(advice(message, "part-of-the-batch-is-not-used"))
    return model(**named)


def label_weight(labels: Tensor, weights: Tensor | None, ignored: int) -> Tensor | None:
    """The total weight of the labels that count, by which cross-entropy divides its sum."""
    if labels.is_floating_point():
        return None
    counted = labels != ignored
    return counted.sum() if weights is None else (weights[labels * counted] * counted).sum()
