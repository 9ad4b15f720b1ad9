"""The learned start of an MDEQ's solve."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from deq.models.cell import conv
from deq.models.config import MDEQConfig


class MultiscaleStart(nn.Module):
    """Predicts each scale with one convolution: the finest from the injection, and each other
    from the scale before."""

    def __init__(self, config: MDEQConfig) -> None:
        super().__init__()
        widths = config.channels
        self.convs = nn.ModuleList([conv(widths[0], widths[0], 3, bias=True)])
        self.convs.extend(conv(a, b, 3, stride=2, bias=True) for a, b in pairwise(widths))

    def forward(self, injection: Tensor, **_: Any) -> tuple[Tensor, ...]:
        scales = [self.convs[0](injection)]
        for layer in self.convs[1:]:
            scales.append(layer(scales[-1].relu()))
        return tuple(scales)
