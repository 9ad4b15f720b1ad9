"""The multiscale deep equilibrium model."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from deq._core.carry import carry_over
from deq._core.checks import check_int
from deq._core.overrides import recording
from deq.backward.base import Backward
from deq.backward.shine import SHINE
from deq.layer import DEQ
from deq.models.cell import MultiscaleCell, memory_format
from deq.models.config import MDEQConfig
from deq.models.head import Neck, PlainNeck, stem
from deq.models.start import MultiscaleStart
from deq.options import parse
from deq.solution import Solution
from deq.solvers.base import Solver
from deq.solvers.broyden import Broyden

State = tuple[Tensor, ...]


class MDEQ(nn.Module):
    """The multiscale deep equilibrium classifier of Bai, Koltun and Kolter (2020).

    Args:
        config: The architecture.
        num_classes: With 0, the model returns pooled features.
        in_chans: Channels of the images.
        solver: A solver, or its spelling. Default: `Broyden(max_steps=18, tol=1e-3)`.
        backward: A backward method, or its spelling. Default: `SHINE(fallback=1.8)`.
        unrolled_steps: If set, apply the cell this many times instead of solving, as in the
            warm-up. It is an attribute too: set it to `None` to switch to the equilibrium.
        eval_steps: As in `DEQ`.
        jitter: As in `DEQ`.
        train_steps: As in `DEQ`.

    Examples:
        >>> import torch
        >>> from deq.models import MDEQ, MDEQConfig
        >>> MDEQ(MDEQConfig(channels=(8, 8)), num_classes=5)(torch.randn(2, 3, 9, 9)).shape
        torch.Size([2, 5])
    """

    def __init__(
        self,
        config: MDEQConfig,
        num_classes: int = 10,
        in_chans: int = 3,
        *,
        solver: Solver | str | None = None,
        backward: Backward | str | None = None,
        unrolled_steps: int | None = None,
        eval_steps: int | None = None,
        jitter: int = 0,
        train_steps: int | tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        check_int("in_chans", in_chans, 1)
        self.config, self.in_chans, self.unrolled_steps = config, in_chans, unrolled_steps
        self.stem = stem(in_chans, config)
        solver = solver or Broyden(max_steps=18, tol=1e-3)
        backward = backward or SHINE(fallback=1.8)
        self.deq = DEQ(
            MultiscaleCell(config),
            parse(solver, Solver) if isinstance(solver, str) else solver,
            parse(backward, Backward) if isinstance(backward, str) else backward,
            eval_steps=eval_steps,
            jitter=jitter,
            train_steps=train_steps,
            start=MultiscaleStart(config) if config.learned_start else None,
            drop_converged=True,
        )
        self.neck, self.num_features = self._make_neck()
        self.head_hidden_size = self.num_features
        self.reset_classifier(num_classes)

    def _make_neck(self) -> tuple[nn.Module, int]:
        """What merges the scales, and the channels of its result."""
        config = self.config
        if config.head_width and not config.head_channels:
            return PlainNeck(config, config.head_width), config.final_channels
        return Neck(config), config.final_channels

    def reset_classifier(self, num_classes: int, global_pool: str | None = None) -> None:
        """Put in a new classifier for `num_classes`, pooling by `"avg"` or not at all (`""`)."""
        check_int("num_classes", num_classes, 0)
        if global_pool not in (None, "avg", ""):
            raise ValueError(f"global_pool must be 'avg' or '', got {global_pool!r}")
        self.global_pool: str = getattr(self, "global_pool", "avg")
        if global_pool is not None:
            self.global_pool = global_pool
        self.num_classes = num_classes
        self.classifier: nn.Module = nn.Identity()
        if num_classes:
            self.classifier = nn.Linear(self.num_features, num_classes).to(next(self.parameters()))

    def get_classifier(self) -> nn.Module:
        """The last linear layer."""
        return self.classifier

    def inject(self, images: Tensor) -> Tensor:
        """The stem: what the cell sees of the images."""
        if images.ndim != 4 or images.shape[1] != self.in_chans:
            raise ValueError(
                f"images must be (batch, {self.in_chans}, height, width), got {tuple(images.shape)}"
            )
        layout = memory_format(self.config.channels_last, images)
        # Not contiguous(): it would leave a one-channel image, and so all the maps, channels-first.
        return self.stem(torch.empty_like(images, memory_format=layout).copy_(images))

    def initial_state(
        self, injection: Tensor, previous: State | None = None, reset: Tensor | None = None
    ) -> State:
        """Where a solve starts: one map for each scale. The rest is as in `DEQ.initial_state`."""
        if previous is not None:
            return carry_over(previous, reset, lambda _: self.initial_state(injection))
        if self.config.learned_start:
            return self.deq.initial_state(injection)
        batch, _, height, width = injection.shape
        zeros = tuple(
            injection.new_zeros(batch, -(-height // 2**i), -(-width // 2**i), c).permute(0, 3, 1, 2)
            for i, c in enumerate(self.config.channels)
        )
        if memory_format(self.config.channels_last, injection) != torch.channels_last:
            zeros = tuple(scale.new_zeros(scale.shape) for scale in zeros)
        return (injection.detach(), *zeros[1:]) if self.config.warm_start else zeros

    def solve(self, injection: Tensor, z0: State | None = None, **options: Any) -> Solution:
        """Find the equilibrium. `options` are those of `DEQ.solve`."""
        if z0 is None and not self.config.learned_start:
            z0, options["first"] = self.initial_state(injection), self._first_call
        # As a module call, so that the layer's forward hooks run and may replace the value.
        layer = self.deq
        if not isinstance(layer, DEQ):  # It has been wrapped, as by FSDP.
            layer = next((each for each in layer.modules() if isinstance(each, DEQ)), None)
        with recording(layer) as solutions:
            value = self.deq(injection, z0=z0, **options)
        if len(solutions) != 1:
            raise RuntimeError("an MDEQ's deq must call DEQ.forward once, on the caller's thread")
        (solution,) = solutions
        return solution if value is solution.value else dataclasses.replace(solution, value=value)

    def unroll(self, injection: Tensor, steps: int) -> State:
        """Apply the cell `steps` times from the start."""
        z0 = self.initial_state(injection)
        return self.deq.unroll(injection, steps=steps, z0=z0, first=self._first_call)

    @property
    def _first_call(self) -> dict[str, bool]:
        return {} if self.config.warm_start or self.config.learned_start else {"alike": True}

    def forward_scales(self, images: Tensor) -> State:
        """The state: the equilibrium, or the result of `unrolled_steps` applications."""
        injection = self.inject(images)
        if self.unrolled_steps is None:
            return self.solve(injection).value
        return self.unroll(injection, self.unrolled_steps)

    def forward_features(self, images: Tensor) -> Tensor:
        """The last map of features, before pooling."""
        return self.neck(self.forward_scales(images))

    def forward_head(self, features: Tensor, pre_logits: bool = False) -> Tensor:
        """Pool the features and, unless `pre_logits`, classify them."""
        if self.global_pool:
            features = _spatial_mean(features)
        if pre_logits:
            return features
        return self.classifier(features.movedim(1, -1)).movedim(-1, 1)

    def classify(self, state: State) -> Tensor:
        """The logits for a state."""
        return self.forward_head(self.neck(state))

    def readout(self, state: State) -> Tensor:
        """`classify`, under the name that `DEQModule` looks for in any model."""
        return self.classify(state)

    def forward(self, images: Tensor) -> Tensor:
        return self.forward_head(self.forward_features(images))


def _spatial_mean(features: Tensor) -> Tensor:
    if features.stride(1) != 1:
        return features.mean(dim=(2, 3))
    # So that the gradient is channels-last too. Mixed layouts make the layers before it far slower.
    return features.movedim(1, -1).mean(dim=(1, 2))
