"""The layers of an MDEQ before and after the equilibrium."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d

from deq.models.cell import conv
from deq.models.config import MDEQConfig


def _unit(inputs: int, outputs: int, size: int, stride: int = 1, bias: bool = False) -> nn.Module:
    layer = conv(inputs, outputs, size, stride, bias)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def stem(in_chans: int, config: MDEQConfig) -> nn.Sequential:
    """From the image to the injection into the finest scale."""
    width = config.channels[0]
    inner = config.stem_channels or width
    if config.stem_pool:
        first = _unit(in_chans, inner, 3, stride=config.downsamples)
        pooled = conv(inner, width, 3), nn.MaxPool2d(2, ceil_mode=True)
        return nn.Sequential(first, *pooled, nn.BatchNorm2d(width), nn.ReLU(inplace=True))
    units = [
        _unit(in_chans, inner, 3, stride=2 if config.downsamples >= 1 else 1),
        _unit(inner, width, 3, stride=2 if config.downsamples >= 2 else 1),
    ]
    if config.downsamples == 3:
        units.append(_unit(width, width, 3, stride=2))
    if config.downsamples or len(config.channels) > 2:
        units.append(_unit(width, width, 1))
    return nn.Sequential(*units)


class Bottleneck(nn.Module):
    """ResNet's bottleneck, to four times `width` channels."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.conv1, self.norm1 = conv(inputs, width, 1), nn.BatchNorm2d(width, affine=False)
        self.conv2, self.norm2 = conv(width, width, 3), nn.BatchNorm2d(width, affine=False)
        self.conv3, self.norm3 = conv(width, 4 * width, 1), nn.BatchNorm2d(4 * width, affine=False)
        self.shortcut: nn.Module = nn.Identity()
        if inputs != 4 * width:
            self.shortcut = nn.Sequential(conv(inputs, 4 * width, 1), nn.BatchNorm2d(4 * width))

    def forward(self, x: Tensor) -> Tensor:
        h = self.norm1(self.conv1(x)).relu_()
        h = self.norm2(self.conv2(h)).relu_()
        return (self.norm3(self.conv3(h)) + self.shortcut(x)).relu_()


class PlainNeck(nn.Module):
    """Two convolutions with a max-pool between them, on all scales at the size of the coarsest."""

    def __init__(self, config: MDEQConfig, width: int) -> None:
        super().__init__()
        self.first = _unit(sum(config.channels), width, 3)
        self.final = _unit(width, config.final_channels, 3)

    def forward(self, state: Sequence[Tensor]) -> Tensor:
        y = state[0]
        for coarser in state[1:]:
            y = torch.cat([max_pool2d(y, 2, ceil_mode=True), coarser], dim=1)
        return self.final(max_pool2d(self.first(y), 2, ceil_mode=True))


class Neck(nn.Module):
    """Merges the scales, from fine to coarse, into one map of features."""

    def __init__(self, config: MDEQConfig) -> None:
        super().__init__()
        widths = config.head_channels
        if len(widths) != len(config.channels):
            raise ValueError(
                f"channels {list(config.channels)} and head_channels {list(widths)} must each "
                "have one entry for every scale, unless head_width is given"
            )
        self.bottlenecks = nn.ModuleList(map(Bottleneck, config.channels, widths))
        self.downs = nn.ModuleList(
            _unit(4 * a, 4 * b, 3, 2, bias=True) for a, b in pairwise(widths)
        )
        self.final = _unit(4 * widths[-1], config.final_channels, 1, bias=True)

    def forward(self, state: Sequence[Tensor]) -> Tensor:
        y = self.bottlenecks[0](state[0])
        for i, down in enumerate(self.downs, start=1):
            y = self.bottlenecks[i](state[i]) + down(y)
        return self.final(y)
