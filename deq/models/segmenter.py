"""The multiscale deep equilibrium model for semantic segmentation."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, pixel_shuffle

from deq._core.checks import check_int
from deq.models.cell import conv
from deq.models.config import MDEQConfig
from deq.models.mdeq import MDEQ


def resize(maps: Tensor, size: Sequence[int], align_corners: bool = True) -> Tensor:
    """Bilinear resizing. The published model aligns the corners."""
    return interpolate(maps, size=tuple(size), mode="bilinear", align_corners=align_corners)


class MergeScales(nn.Module):
    """Brings all scales to the size of the finest, and mixes them with a 1×1 convolution."""

    def __init__(self, config: MDEQConfig) -> None:
        super().__init__()
        self.widths = config.channels
        self.width = config.mask_channels or sum(self.widths)
        self.conv = conv(sum(self.widths), self.width, 1, bias=True)
        self.norm = nn.BatchNorm2d(self.width)

    def forward(self, state: Sequence[Tensor]) -> Tensor:
        size = state[0].shape[2:]
        if self.width >= sum(self.widths):
            mixed = self.conv(torch.cat([state[0], *(resize(z, size) for z in state[1:])], dim=1))
        else:  # Both steps are linear, so a narrow head can mix each scale while it is small.
            weights = self.conv.weight.split(list(self.widths), dim=1)
            mixed = conv2d(state[0], weights[0], self.conv.bias)
            for z, weight in zip(state[1:], weights[1:]):
                mixed = mixed + resize(conv2d(z, weight), size)
        return self.norm(mixed).relu_()


class MDEQSegmenter(MDEQ):
    """`MDEQ` with the segmentation head of Bai, Koltun and Kolter (2020), and the same arguments.

    It takes images of any size, and gives logits of that size. `forward_head` and `readout` give
    them before the last upsampling.

    Examples:
        >>> import torch
        >>> from deq.models import MDEQConfig, MDEQSegmenter
        >>> model = MDEQSegmenter(MDEQConfig(channels=(8, 8), downsamples=1), num_classes=5)
        >>> model(torch.randn(2, 3, 9, 14)).shape
        torch.Size([2, 5, 9, 14])
    """

    def _make_neck(self) -> tuple[nn.Module, int]:
        neck = MergeScales(self.config)
        return neck, neck.width

    def reset_classifier(self, num_classes: int, global_pool: str | None = None) -> None:
        """Put in a new last convolution for `num_classes`."""
        check_int("num_classes", num_classes, 1)
        if global_pool:
            raise ValueError(f"a segmenter does not pool, got global_pool={global_pool!r}")
        self.num_classes, self.global_pool = num_classes, ""
        outputs = num_classes * self.config.mask_upscale**2
        layer = conv(self.num_features, outputs, self.config.mask_kernel, bias=True)
        self.classifier = layer.to(next(self.parameters()))

    def forward_head(self, features: Tensor, pre_logits: bool = False) -> Tensor:
        """The logits for a map of features, or with `pre_logits` the features as they are."""
        if pre_logits:
            return features
        logits, factor = self.classifier(features), self.config.mask_upscale
        return logits if factor == 1 else pixel_shuffle(logits, factor)

    def forward(self, images: Tensor) -> Tensor:
        logits, (height, width) = super().forward(images), images.shape[2:]
        if self.config.mask_upscale == 1:
            return resize(logits, (height, width))
        # Each logit belongs to certain pixels, so what lies beyond the image's edge is cut off.
        if (rest := 2**self.config.downsamples // self.config.mask_upscale) > 1:
            logits = resize(logits, [rest * side for side in logits.shape[2:]], align_corners=False)
        return logits[:, :, :height, :width]
