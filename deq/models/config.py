"""The size and shape of a multiscale DEQ."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from deq._core.checks import check_int, check_number


@dataclass(frozen=True)
class MDEQConfig:
    """The architecture.

    Args:
        channels: Channels of each scale, finest first; each scale halves the height and width.
        expansion: How many times wider the inside of a residual block is.
        head_channels: Bottleneck width of a classifier's head, for each scale. It may be empty
            for a segmenter, and with head_width.
        final_channels: Features before a classifier's last layer.
        groups: GroupNorm groups.
        downsamples: How often the stem halves the image: 0 to 3.
        dropout: Share of channels to drop in each block, with one mask for a whole solve.
        block_affine: Whether the blocks' GroupNorms have a weight and bias.
        fuse_affine: Whether the GroupNorms between scales have a weight and bias.
        post_affine: Whether the last GroupNorm of each scale has a weight and bias.
        warm_start: Start the finest scale at the injection, not at zero. It reuses no solution.
        channels_last: Keep the maps channels-last in memory. It changes the speed, and the results
            only by rounding. CUDA's GroupNorm copies such maps, so null means on a CPU only.
        learned_start: Predict where the solve starts, with one convolution for each scale.
        stem_channels: Channels of the stem's first convolution. Default: the finest scale's.
        stem_pool: Make the stem's last halving a max-pool rather than a stride, which learns
            faster, and leave out its 1×1 convolution.
        mask_channels: Width of a segmenter's head. Default: all scales' channels together.
        mask_kernel: Side of a segmenter's last convolution, an odd number.
        mask_upscale: A segmenter predicts a square of this many logits a side at each position of
            the finest scale, which keeps thin objects. A power of 2, up to the stem's reduction.
        head_width: If head_channels is empty, a classifier's head is a convolution with this many
            channels, a max-pool and another convolution. That learns faster in a short run.
    """

    channels: tuple[int, ...] = (16, 16)
    expansion: int = 2
    head_channels: tuple[int, ...] = (8, 16)
    final_channels: int = 128
    groups: int = 4
    downsamples: int = 0
    dropout: float = 0.0
    block_affine: bool = True
    fuse_affine: bool = True
    post_affine: bool = True
    warm_start: bool = False
    channels_last: bool | None = True
    learned_start: bool = False
    stem_channels: int | None = None
    stem_pool: bool = False
    mask_channels: int | None = None
    mask_kernel: int = 1
    mask_upscale: int = 1
    head_width: int | None = None

    def __post_init__(self) -> None:
        for name in ("channels", "head_channels"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
            for width in getattr(self, name):
                check_int(f"each of {name}", width, 1)
        check_int("expansion", self.expansion, 1)
        check_int("final_channels", self.final_channels, 1)
        for name in ("stem_channels", "mask_channels", "head_width"):
            if getattr(self, name) is not None:
                check_int(name, getattr(self, name), 1)
        check_int("mask_kernel", self.mask_kernel, 1)
        if self.mask_kernel % 2 == 0:
            raise ValueError(f"mask_kernel must be odd, got {self.mask_kernel}")
        check_int("groups", self.groups, 2)
        check_number("dropout", self.dropout, zero=True)
        if self.dropout >= 1:
            raise ValueError(f"dropout must be below 1, got {self.dropout}")
        if self.warm_start and self.learned_start:
            raise ValueError("warm_start and learned_start both say where to start; drop one")
        if self.downsamples not in (0, 1, 2, 3):
            raise ValueError(f"downsamples must be 0, 1, 2 or 3, got {self.downsamples}")
        if self.stem_pool and self.downsamples not in (1, 2):
            raise ValueError("stem_pool halves the image, so it needs downsamples of 1 or 2")
        if self.mask_upscale not in (factors := [2**i for i in range(self.downsamples + 1)]):
            raise ValueError(
                f"with {self.downsamples} downsamples, mask_upscale must be one of {factors}, got "
                f"{self.mask_upscale}"
            )
        if not self.channels or len(self.head_channels) not in (0, len(self.channels)):
            raise ValueError(
                f"channels {list(self.channels)} and head_channels {list(self.head_channels)} "
                "must each have one entry for every scale"
            )
        if any(c % self.groups or c % (self.groups // 2) for c in self.channels):
            raise ValueError(
                f"channels {list(self.channels)} must be multiples of groups ({self.groups}) "
                "and of half that"
            )


# So that Lightning can load it among a module's hyperparameters.
torch.serialization.add_safe_globals([MDEQConfig])
