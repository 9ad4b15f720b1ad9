"""Losses and constraints that keep an equilibrium easy to find."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from deq._cell.modes import full_precision, wider_than_float16
from deq._cell.opening import open_cell
from deq._core.checks import check_int, check_number
from deq._core.grouping import layout_of, without_nan_padding
from deq._core.rows import pull_back
from deq._core.state import Layout
from deq.solution import Solution


def jacobian_penalty(
    f: Callable[..., Any], z: Any, args: Sequence[Any] = (), *, probes: int = 1, mask: Any = None
) -> Tensor:
    """Hutchinson's estimate of `‖J‖²_F / n`, averaged over the batch, for `J = ∂f/∂z` at `z`.

    Added to the loss, it makes fixed points quicker to find (Bai, Koltun and Kolter, 2021). `z`
    is held constant, and running statistics don't move.

    Args:
        f: The cell, as for `fixed_point`.
        z: Where to take the Jacobian, usually the solution.
        args: Further arguments for `f`.
        probes: The number of random sign vectors to average over.
        mask: As in `fixed_point`. Padding doesn't count.

    Examples:
        >>> import deq, torch
        >>> deq.jacobian_penalty(lambda z: z / 2, torch.zeros(4, 3))
        tensor(0.2500)
    """
    check_int("probes", probes, 1)
    layout, differentiable = layout_of(z, False, mask=mask), torch.is_grad_enabled()
    args = [without_nan_padding(arg, mask) for arg in args]
    with wider_than_float16(layout.device), open_cell(f, z, args) as (cell, z):
        flat = layout.flatten(z).detach().requires_grad_()
        with torch.enable_grad():
            image = layout.flatten(cell(layout.unflatten(flat, copy=True)), "the result of f")
    total = flat.new_zeros(())
    for _ in range(probes):
        signs = torch.randint_like(image, 2) * 2 - 1
        total = total + pull_back(image, flat, signs, differentiable).square().sum()
    count = layout.sizes
    return total / (
        probes * (count.sum().clamp(min=1) if isinstance(count, Tensor) else max(count, 1))
    )


@dataclass(frozen=True)
class JacobianRegularizer:
    """`jacobian_penalty` with a weight, on a share of the training steps.

    Args:
        weight: What to multiply the penalty by.
        frequency: The share of steps that pay it. They are evenly spaced rather than drawn, so
            that all ranks agree.
        probes: As in `jacobian_penalty`.

    Examples:
        >>> import deq, torch
        >>> regularizer = deq.JacobianRegularizer(weight=2.0, frequency=0.5)
        >>> [float(regularizer(lambda z: z / 2, torch.zeros(4, 3), step=k)) for k in range(4)]
        [0.0, 0.5, 0.0, 0.5]
    """

    weight: float = 1.0
    frequency: float = 1.0
    probes: int = 1

    def __post_init__(self) -> None:
        check_number("weight", self.weight, zero=True)
        check_number("frequency", self.frequency, zero=True)
        check_int("probes", self.probes, 1)
        if self.frequency > 1:
            raise ValueError(f"frequency is a share of the steps, at most 1; got {self.frequency}")

    def __call__(
        self,
        f: Callable[..., Any],
        z: Any,
        args: Sequence[Any] = (),
        *,
        step: int,
        mask: Any = None,
    ) -> Tensor:
        """The term to add to the loss at training step `step`."""
        if not is_due(self, step):
            return torch.zeros((), device=Layout(z, batched=False).device)
        return self.weight * jacobian_penalty(f, z, args, probes=self.probes, mask=mask)


def is_due(regularizer: JacobianRegularizer, step: int) -> bool:
    """Whether this training step pays the penalty."""
    share = regularizer.frequency
    return bool(regularizer.weight) and math.floor((step + 1) * share) > math.floor(step * share)


def correction_loss(
    solution: Solution, loss: Callable[[Any], Tensor], *, decay: float = 0.8
) -> Tensor:
    """Fixed-point correction (Bai et al., 2022): the loss on a solve's intermediate iterates.

    The latest iterate has the weight `decay`, the one before `decay²`, and so on. Add the result
    to the loss on `solution.value`. `loss` leaves running statistics as they are.

    Examples:
        >>> import deq, torch
        >>> layer = deq.DEQ(lambda z, x: z / 2 + x, deq.Picard())
        >>> solution = layer.solve(torch.ones(1), iterates=(1, 2))
        >>> deq.correction_loss(solution, torch.sum, decay=0.5)
        tensor(1.)
    """
    check_number("decay", decay)
    if not solution.iterates:
        raise ValueError("the solution has no iterates; solve with iterates=(4, 8), for example")
    device = solution.residual.device
    total = torch.zeros((), device=device)
    for z in solution.iterates:
        with open_cell(loss, z, name="loss", solving=False) as (cell, _):
            total = decay * (total + cell(z))
    return total


@torch.no_grad()
def project_spectral_(
    module: nn.Module, radius: float = 0.99, *, input_size: Sequence[int] | None = None
) -> None:
    """Bring the operator norm of a linear or convolutional layer down to `radius`, in place.

    Call it after each optimiser step. For a linear layer this is the exact projection: singular
    values are clipped. For a convolution they are clipped at each frequency (Sedghi, Gupta and
    Long, 2019), the kernel is cut back to its size, and what that adds to the norm is scaled away.
    So the bound holds, though the result is only near the projection. Zero padding is judged by
    the circular convolution that contains it, whose norm is a little higher on small maps.

    Args:
        module: A `Linear`, torch's or PyG's, or an `nn.Conv1d`, `2d` or `3d`, with or without
            weight norm.
        radius: The largest singular value to allow.
        input_size: For a convolution, the spatial size of its input.

    Examples:
        >>> import deq, torch
        >>> linear = torch.nn.Linear(8, 8)
        >>> deq.project_spectral_(linear, 0.5)
        >>> round(torch.linalg.matrix_norm(linear.weight, 2).item(), 4)
        0.5
    """
    check_number("radius", radius)
    is_convolution = isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d)
    # Libraries such as PyG have a Linear of their own.
    is_linear = any(kind.__name__ == "Linear" for kind in type(module).__mro__)
    if not (is_convolution or (is_linear and hasattr(module, "weight"))):
        raise TypeError(
            f"module must be a Linear or a convolution, got {type(module).__name__}; for a graph "
            "convolution, pass its Linear, as in project_spectral_(conv.lin)"
        )
    weight: Any = module.weight
    if nn.parameter.is_lazy(weight):
        raise ValueError("module has no size yet; call it once first")
    if hasattr(module, "weight_v") or hasattr(module, "weight_orig"):
        raise ValueError("module's weight is set by a hook; use torch.nn.utils.parametrizations")
    with full_precision(weight.device):
        work = weight.to(torch.promote_types(weight.dtype, torch.float32))
        if isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d):
            work = _project_kernel(module, work, radius, input_size)
        else:
            work = work - _excess(work, radius)
    if nn.utils.parametrize.is_parametrized(module, "weight"):
        module.weight = work.to(weight.dtype).contiguous()
    else:
        weight.copy_(work)


def _excess(matrices: Tensor, radius: float) -> Tensor:
    u, singular, vh = torch.linalg.svd(matrices, full_matrices=False)
    return (u * (singular - radius).clamp(min=0).unsqueeze(-2)) @ vh


def _project_kernel(
    conv: nn.Conv1d | nn.Conv2d | nn.Conv3d,
    kernel: Tensor,
    radius: float,
    input_size: Sequence[int] | None,
) -> Tensor:
    strides, grid = _circular_form(conv, input_size)
    axes = tuple(range(len(grid)))
    # A strided convolution is an unstrided one that takes each phase as further input channels.
    phases: list[tuple[Any, ...]] = [
        (..., *(slice(start, None, stride) for start, stride in zip(starts, strides)))
        for starts in product(*(range(min(s, k)) for s, k in zip(strides, conv.kernel_size)))
    ]

    def spectrum(kernel: Tensor) -> Tensor:
        parts = [torch.fft.rfftn(kernel[phase], grid) for phase in phases]
        matrices = torch.cat(parts, dim=1).unflatten(0, (conv.groups, -1))
        return matrices.movedim((0, 1, 2), (-3, -2, -1))

    excess = torch.fft.irfftn(_excess(spectrum(kernel), radius), grid, axes)
    excess = excess.movedim((-3, -2, -1), (0, 1, 2)).flatten(0, 1)
    kernel = kernel.clone()
    for phase, part in zip(phases, excess.chunk(len(phases), dim=1)):
        kernel[phase] -= part[tuple(map(slice, kernel[phase].shape))]
    largest = torch.linalg.matrix_norm(spectrum(kernel), 2).amax()
    return kernel * (radius / largest).clamp(max=1)


def _circular_form(
    conv: nn.Conv1d | nn.Conv2d | nn.Conv3d, input_size: Sequence[int] | None
) -> tuple[list[int], list[int]]:
    """The strides and the output size of a circular convolution that `conv` is a part of."""
    if input_size is None or len(input_size) != len(conv.kernel_size):
        raise ValueError(
            f"input_size must give the {len(conv.kernel_size)} spatial sizes of the input"
        )
    if conv.padding_mode not in ("zeros", "circular") or set(conv.dilation) != {1}:
        raise ValueError("module must have zero or circular padding, and no dilation")
    sides = list(zip(input_size, conv.kernel_size, conv.stride))
    if conv.padding_mode == "zeros":
        return list(conv.stride), [math.ceil((n + k - 1) / s) for n, k, s in sides]
    padding = () if isinstance(conv.padding, str) else conv.padding
    if any(n < k for n, k, _ in sides) or any(
        2 * p >= k for p, k in zip(padding, conv.kernel_size)
    ):
        raise ValueError(
            "with circular padding, the kernel must fit the input and the output be no larger"
        )
    strides = [1 if n % s else s for n, _, s in sides]
    return strides, [n // s for n, s in zip(input_size, strides)]


# So that Lightning can load it among a module's hyperparameters.
torch.serialization.add_safe_globals([JacobianRegularizer])
