"""The function whose fixed point an MDEQ finds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, group_norm, interpolate
from torch.nn.utils.parametrize import register_parametrization

from deq._cell.weights import CastsOnce
from deq._compat import fused_weight_norm, is_exporting
from deq._core.execution import autocast_dtype
from deq.models.config import MDEQConfig

_CACHE_BYTES = 2**23


class _StridedConv(nn.Conv2d):
    """On a CPU in bf16, torch gives garbage for the weight's gradient if it strides across a map
    that is one pixel wide. That stride changes nothing in the output, so it is left out."""

    def forward(self, x: Tensor) -> Tensor:
        if x.is_cpu and (autocast_dtype(x.device) or x.dtype) == torch.bfloat16 and x.size(-1) == 1:
            return conv2d(x, self.weight, self.bias, (self.stride[0], 1), self.padding)
        return super().forward(x)


def conv(inputs: int, outputs: int, size: int, stride: int = 1, bias: bool = False) -> nn.Conv2d:
    """A convolution that keeps the map's size, stride aside, with MDEQ's small initial weights."""
    kind = nn.Conv2d if stride == 1 else _StridedConv
    layer = kind(inputs, outputs, size, stride, padding=size // 2, bias=bias)
    for parameter in layer.parameters():
        nn.init.normal_(parameter, std=0.01)
    return layer


def memory_format(channels_last: bool | None, like: Tensor) -> torch.memory_format:
    """The layout that `MDEQConfig.channels_last` stands for, on the device of `like`."""
    last = like.is_cpu if channels_last is None else channels_last
    return torch.channels_last if last else torch.contiguous_format


class _WeightNorm(nn.Module):
    """Weight norm that also does the layout change and the cast that the convolution needs.
    A solve holds the result, so they happen once rather than at every step."""

    channels_last: bool | None = True  # for models pickled by the first release

    def __init__(self, channels_last: bool | None) -> None:
        super().__init__()
        self.channels_last = channels_last

    def forward(self, length: Tensor, direction: Tensor) -> Tensor:
        if (weight := fused_weight_norm(direction, length)) is None:
            weight = direction * (length / self.right_inverse(direction)[0])
        dtype = autocast_dtype(weight.device) if weight.dtype == torch.float32 else None
        layout = memory_format(self.channels_last, weight)
        return weight.to(dtype or weight.dtype, memory_format=layout)

    def right_inverse(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        return torch.linalg.vector_norm(weight, dim=(1, 2, 3), keepdim=True), weight


class _NormedConv(nn.Conv2d):
    def __reduce_ex__(self, _: Any) -> Any:
        # torch refuses to pickle the class that it generates for a parametrization.
        return _blank_conv, (), vars(self)


def _normed_conv(inputs: int, outputs: int, size: int, channels_last: bool | None) -> nn.Conv2d:
    layer = _NormedConv(inputs, outputs, size, padding=size // 2, bias=False)
    register_parametrization(layer, "weight", _WeightNorm(channels_last), unsafe=True)
    return layer


def _blank_conv() -> nn.Module:
    with torch.device("meta"):
        return _normed_conv(1, 1, 1, channels_last=True)


def _eager_on_cpu(x: Tensor) -> bool:
    return x.is_cpu and not torch.compiler.is_compiling()


def _autocast_widens(x: Tensor) -> bool:
    """Whether autocast would run GroupNorm and upsampling on `x` in float32, as it does on a GPU.
    They and every layer up to the next convolution would then save maps of twice the size."""
    return not x.is_cpu and x.element_size() == 2 and autocast_dtype(x.device) is not None


class _GroupNorm(nn.GroupNorm):
    """Returns half precision for half precision under autocast, on every device."""

    def forward(self, x: Tensor) -> Tensor:
        if _autocast_widens(x):
            # CUDA's kernel sums in float32, but takes its weight and bias in the input's dtype.
            weight, bias = (p if p is None else p.to(x.dtype) for p in (self.weight, self.bias))
            with torch.autocast(x.device.type, enabled=False):
                return group_norm(x, self.num_groups, weight, bias, self.eps)
        # For narrow groups on small maps, the CPU's half-precision kernel is four times slower
        # than converting them.
        width = self.num_channels // self.num_groups
        slow = width < 32 and width != 16 and _eager_on_cpu(x) and x.shape[2:].numel() < 1024
        if slow and autocast_dtype(x.device) and x.element_size() == 2:
            return super().forward(x.float()).to(x.dtype)
        return super().forward(x)


def _relu(x: Tensor, inplace: bool = True) -> Tensor:
    if x.is_cpu and torch.compiler.is_compiling() and not is_exporting():
        # For ReLU's gradient the compiler would save booleans, and its CPU code stores those ten
        # times as slowly as it computes a GroupNorm.
        return x * x.detach().sign().clamp(min=0)
    return x.relu_() if inplace else x.relu()


class _ReLU(nn.ReLU):
    def forward(self, x: Tensor) -> Tensor:
        return _relu(x)


class Block(nn.Module):
    """The residual block of one scale."""

    channels_last: bool | None = True  # for models pickled by the first release

    def __init__(self, width: int, config: MDEQConfig) -> None:
        super().__init__()
        inner = width * config.expansion
        self.channels_last = config.channels_last
        self.conv1 = _normed_conv(width, inner, 3, config.channels_last)
        self.conv2 = _normed_conv(inner, width, 3, config.channels_last)
        self.norm1, self.norm2, self.norm3 = (
            _GroupNorm(config.groups, channels, affine=config.block_affine)
            for channels in (inner, width, width)
        )
        self.dropout = nn.Dropout2d(config.dropout)

    def forward(self, z: Tensor, injection: Tensor | None, alike: bool) -> Tensor:
        h = self._in_slices(z[:1] if alike else z)
        if alike:
            h = h.expand_as(z).contiguous(memory_format=memory_format(self.channels_last, z))
        h = self.dropout(h)
        if injection is not None:
            h = h + injection
        return self.norm3(_relu(self.norm2(h).add_(z)))

    def _wide_part(self, z: Tensor) -> Tensor:
        return self.conv2(_relu(self.norm1(self.conv1(z))))

    def _in_slices(self, z: Tensor) -> Tensor:
        """A few samples at a time, so that the wide maps stay in a CPU's cache."""
        if torch.is_grad_enabled() or not _eager_on_cpu(z):
            return self._wide_part(z)
        slices = z.nbytes // z.shape[1] * self.conv1.out_channels // _CACHE_BYTES
        if slices < 2:
            return self._wide_part(z)
        return torch.cat([self._wide_part(part) for part in z.chunk(slices)])


def _transfer(source: int, target: int, config: MDEQConfig) -> nn.Sequential:
    """Bring scale `source` to the channels of `target`, and to its size if that is smaller."""
    inputs, outputs = config.channels[source], config.channels[target]

    def norm(channels: int) -> nn.GroupNorm:
        return _GroupNorm(config.groups, channels, affine=config.fuse_affine)

    if source > target:
        return nn.Sequential(conv(inputs, outputs, 1), norm(outputs))
    layers: list[nn.Module] = []
    for _ in range(target - source - 1):
        layers += [conv(inputs, inputs, 3, stride=2), norm(inputs), _ReLU(inplace=True)]
    return nn.Sequential(*layers, conv(inputs, outputs, 3, stride=2), norm(outputs))


class Fusion(nn.Module):
    """Sums all scales at the size of one, and projects the sum."""

    def __init__(self, scale: int, config: MDEQConfig) -> None:
        super().__init__()
        self.scale, width = scale, config.channels[scale]
        others = (source for source in range(len(config.channels)) if source != scale)
        self.sources = nn.ModuleDict({str(j): _transfer(j, scale, config) for j in others})
        self.conv = _normed_conv(width, width, 1, config.channels_last)
        self.norm = _GroupNorm(config.groups // 2, width, affine=config.post_affine)

    def forward(self, blocks: Sequence[Tensor]) -> Tensor:
        total = None
        # From the coarsest up, so that only one upsampling is at full size.
        for source in reversed(range(len(blocks))):
            term = blocks[source]
            if source != self.scale:
                term = self.sources[str(source)](term)
            if total is None:
                total = term
            elif source >= self.scale:
                total = _upsample(total, term).add_(term)
            else:
                total = total + term
        assert total is not None
        return self.norm(self.conv(_relu(total, inplace=len(blocks) > 1)))


def _upsample(coarse: Tensor, like: Tensor) -> Tensor:
    if torch.compiler.is_exporting():  # The same pixels, with no branch on the image's size.
        return interpolate(coarse, size=like.shape[2:], mode="nearest")
    if _autocast_widens(coarse):
        with torch.autocast(coarse.device.type, enabled=False):
            fine = interpolate(coarse, scale_factor=2.0, mode="nearest")
    else:
        fine = interpolate(coarse, scale_factor=2.0, mode="nearest")
    if fine.shape[2:] != like.shape[2:]:  # an odd size was rounded up on the way down
        fine = fine[:, :, : like.shape[2], : like.shape[3]].clone()
    return fine


class MultiscaleCell(CastsOnce):
    """A residual block on each scale, then an exchange between all scales."""

    def __init__(self, config: MDEQConfig) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(width, config) for width in config.channels)
        self.fusions = nn.ModuleList(Fusion(i, config) for i in range(len(config.channels)))

    def lowered_parameters(self) -> list[tuple[nn.Module, str]]:
        # The CPU's GroupNorm takes its weights in float32.
        on_cpu = next(self.parameters()).is_cpu
        kinds = (nn.Conv2d, _StridedConv) if on_cpu else (nn.Conv2d, _StridedConv, _GroupNorm)
        modules = [module for module in self.modules() if type(module) in kinds]
        return [(module, name) for module in modules for name in ("weight", "bias")]

    def forward(
        self, z: Sequence[Tensor], injection: Tensor, alike: bool = False
    ) -> tuple[Tensor, ...]:
        """With `alike`, all samples have the same state, as at zero, and share most of the work."""
        blocks = [
            block(z[i], None if i else injection, alike) for i, block in enumerate(self.blocks)
        ]
        return tuple(fusion(blocks) for fusion in self.fusions)
