"""A cell for a solve that is compiled whole, exported, or captured in a CUDA graph.

There, a generator can't be rewound, and a compiler can't watch modules either. So the torch
functions that draw random numbers or move statistics are intercepted instead.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from deq._cell.call import Cell, EagerCell
from deq._cell.rng import RandomReplay

# These multiply their input by a random mask.
_DROPOUTS = (
    functional.dropout,
    functional.dropout1d,
    functional.dropout2d,
    functional.dropout3d,
    torch.dropout,
    torch.feature_dropout,
)
# These depend on the state by its shape at most.
_DRAWS = (
    torch.rand,
    torch.randn,
    torch.randint,
    torch.randperm,
    torch.rand_like,
    torch.randn_like,
    torch.randint_like,
)
_DRAWS_IN_PLACE = ("uniform_", "normal_", "exponential_", "random_", "bernoulli_")
# These draw inside a larger function. Each comes with the argument that switches the drawing on.
_INSEPARABLE = {
    "scaled_dot_product_attention": (4, "dropout_p"),
    "alpha_dropout": (2, "training"),
    "feature_alpha_dropout": (2, "training"),
    "rrelu": (3, "training"),
}
_ALWAYS_INSEPARABLE = ("bernoulli", "normal", "multinomial", "poisson", "gumbel_softmax")


def _argument(args: Any, kwargs: Any, place: int, name: str, default: Any = None) -> Any:
    return args[place] if len(args) > place else kwargs.get(name, default)


def _draws_inseparably(name: str, args: Any, kwargs: Any) -> bool:
    if name == "multi_head_attention_forward":
        training = _argument(args, kwargs, 13, "training", True)
        return bool(training and _argument(args, kwargs, 10, "dropout_p"))
    if name in _INSEPARABLE:
        return bool(_argument(args, kwargs, *_INSEPARABLE[name]))
    return name in _ALWAYS_INSEPARABLE


class _Steady(TorchFunctionMode):
    """Intercepts the random draws and the updates of statistics in one call of the cell."""

    def __init__(self, cell: Any, draws_only: bool = False) -> None:
        super().__init__()
        self.cell, self.draws_only, self.drawn = cell, draws_only, 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if func in _DROPOUTS:
            training = _argument(args, kwargs, 2, "training", kwargs.get("train", True))
            if training and (share := _argument(args, kwargs, 1, "p", 0.5)):
                return self._dropout(func, args, kwargs, share)
        elif func in _DRAWS:
            return self._draw(func, args, kwargs).clone()
        elif name in _DRAWS_IN_PLACE and not any(isinstance(a, Tensor) for a in args[1:]):
            return args[0].copy_(self._draw(func, (torch.empty_like(args[0]), *args[1:]), kwargs))
        elif name in _DRAWS_IN_PLACE or _draws_inseparably(name, args, kwargs):
            raise ValueError(
                f"{self.cell.name} draws random numbers inside {name}, and one graph can't repeat "
                "them at each step; switch that dropout off, or do without fullgraph=True and "
                "CUDA graphs"
            )
        elif self.draws_only:
            pass
        elif func is functional.batch_norm or func is functional.instance_norm:
            return self._normalise(func, args, kwargs)
        elif name == "add_" and args[0].ndim == 0 and args[0].dtype == torch.long:
            # BatchNorm counts its batches.
            counter = args[0].clone()
            self.cell.moves.append((args[0], counter))
            return func(counter, *args[1:], **kwargs)
        elif func is functional.normalize and self.cell.calls > 1:
            # Spectral norm's power iteration writes into its buffers, and must step only once.
            out = _argument(args, kwargs, 4, "out")
            if out is not None:
                self.cell.intercepts = True
                return out
        return func(*args, **kwargs)

    def _dropout(self, func: Callable[..., Any], args: Any, kwargs: Any, share: float) -> Tensor:
        x = args[0]
        mask = self._draw(func, (torch.ones_like(x), *args[1:]), kwargs)
        if _argument(args, kwargs, 3, "inplace"):
            return x.mul_(mask)
        if x.is_cuda and func in (functional.dropout, torch.dropout) and share < 1:
            return x * (mask != 0) * (1 / (1 - share))  # CUDA's kernel doesn't round the factor.
        return x * mask

    def _draw(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Tensor:
        draws = self.cell.draws
        if self.drawn == len(draws):
            draws.append(func(*args, **kwargs))
        self.drawn += 1
        return draws[self.drawn - 1]

    def _normalise(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Tensor:
        batch = func is functional.batch_norm
        switch = ("training", False) if batch else ("use_input_stats", True)
        if not _argument(args, kwargs, 5, *switch):
            return func(*args, **kwargs)
        self.cell.intercepts = True
        self.cell.traits.couples_samples = self.cell.traits.couples_samples or batch
        args, kwargs = list(args), dict(kwargs)
        for place, key in ((1, "running_mean"), (2, "running_var")):
            real = _argument(args, kwargs, place, key)
            if real is not None:
                scratch = real.clone() if self.cell.recording else None
                if scratch is not None:
                    self.cell.moves.append((real, scratch))
                if len(args) > place:
                    args[place] = scratch
                else:
                    kwargs[key] = scratch
        return func(*args, **kwargs)


class CapturedCell(EagerCell):
    """A cell in a CUDA graph. It is held as in eager code, but for its random numbers."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.random = RandomReplay(torch.device("cpu"))
        self.draws: list[Tensor] = []

    def apply(self, z: Any, keywords: dict[str, Any]) -> Any:
        with _Steady(self, draws_only=True):
            return super().apply(z, keywords)


class TracedCell(Cell):
    """A cell with one dropout mask and paused statistics. A parametrized weight is traced at each
    call, and it is the compiler that computes it once."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.draws: list[Tensor] = []
        self.moves: list[tuple[Tensor, Tensor]] = []
        """The statistics that the latest call would have moved, each with its new value."""
        self.recording = self.intercepts = False

    def __call__(self, z: Any) -> Any:
        self.calls, self.moves = self.calls + 1, []
        first, grad = self.calls == 1, torch.is_grad_enabled()
        steady = _Steady(self) if self.calls <= 2 or self.intercepts else nullcontext()
        with steady, torch.set_grad_enabled(grad or (first and self.execution.grad)):
            result = self.apply(z, {**self.keywords, **self.first} if first else self.keywords)
        self.recording = False
        self.traits.has_statistics = self.traits.couples_samples or len(self.moves) > 0
        self.intercepts = self.intercepts or len(self.draws) > 0 or self.traits.has_statistics
        return result

    def copy(self) -> TracedCell:
        """A cell for a traced backward pass, which may not change the forward pass's objects."""
        other = TracedCell(self.f, self.args, self.execution, self.name, self.keywords)
        other.calls, other.draws, other.intercepts = self.calls, list(self.draws), self.intercepts
        return other

    def reset_statistics(self) -> None:
        self.recording = True

    def commit_statistics(self) -> None:
        with torch.no_grad():
            for real, moved in self.moves:
                real.copy_(moved)
