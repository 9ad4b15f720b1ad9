"""Compare the main methods on the device with the same methods in float64 on the CPU."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from deq._core.precision import TF32_EPS
from deq._core.products import rounds_to_tf32
from deq.check.report import CheckFailed
from deq.layer import DEQ
from deq.options import parse

# An approximate gradient depends on the steps taken, so those solves take a fixed number.
_PAIRS = (
    ("Broyden()", "Implicit()"),
    ("Picard()", "Implicit(Broyden())"),
    ("Broyden(max_steps=3, tol=0)", "SHINE(fallback=1.8)"),
    ("Broyden(max_steps=4, tol=0)", "SHINE(refine=3)"),
    ("AdjointBroyden(max_steps=2, tol=0)", "SHINE()"),
    ("Broyden()", "JacobianFree()"),
    ("Anderson()", "Phantom(steps=2, damping=1.0)"),
    ("Anderson(max_steps=4, tol=0)", "Unrolled()"),
    ("Reversible(max_steps=3, tol=0)", "Unrolled()"),
)
_HALVES = {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}


class _Cell(nn.Module):
    """MDEQ's kinds of layer, but smooth, so that rounding changes the gradient only a little."""

    def __init__(self) -> None:
        super().__init__()
        self.conv, self.norm = nn.Conv2d(16, 16, 3, padding=1), nn.GroupNorm(4, 16)
        self.mix = nn.Linear(8, 8)

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        return self.mix(self.norm(self.conv(z) + x).tanh())


def compare(
    device: torch.device, precisions: Sequence[str], errors: dict[str, dict[str, float | None]]
) -> str:
    """Fill in `errors` by precision and pair, with `None` for NaN, and fail for a large one."""
    torch.manual_seed(0)
    cell, x = _Cell(), torch.randn(4, 16, 8, 8)
    for solver, backward in _PAIRS:
        layer = DEQ(cell, parse(solver), parse(backward))
        expected = _results(copy.deepcopy(layer).double(), x.double(), None)
        for precision in precisions:
            found = _results(copy.deepcopy(layer).to(device), x.to(device), _HALVES.get(precision))
            error = torch.stack([(a - b).norm() / b.norm() for a, b in zip(found, expected)]).max()
            errors.setdefault(precision, {})[f"{solver} with {backward}"] = (
                error.item() if error.isfinite() else None
            )
    worst = []
    for precision, by_pair in errors.items():
        sizes = {pair: math.inf if error is None else error for pair, error in by_pair.items()}
        pair, limit = max(sizes, key=sizes.__getitem__), _limit(device, precision)
        if sizes[pair] > limit:
            cure = "try another node, or another build of torch"
            raise CheckFailed(
                f"in {precision}, {pair} is off by {sizes[pair]:.2g}, and may be by {limit:.2g}",
                f"{cure if precision == '32-true' else 'train with --trainer.precision 32-true'}, "
                "and report this with the output of --json",
            )
        worst.append(f"{sizes[pair]:.0e} in {precision}")
    return f"{len(_PAIRS)} pairs of methods match float64 on the CPU, to {', '.join(worst)}."


def _results(layer: DEQ, x: Tensor, half: torch.dtype | None) -> list[Tensor]:
    """The solution, and its gradients in the input and in the weights."""
    x = x.clone().requires_grad_()
    with torch.autocast(x.device.type, half, enabled=half is not None):
        z = layer(x)
    by_input, *by_weights = torch.autograd.grad(z.sin().sum(), [x, *layer.parameters()])
    weights = torch.cat([gradient.flatten() for gradient in by_weights])
    return [result.detach().cpu().double() for result in (z, by_input, weights)]


def _limit(device: torch.device, precision: str) -> float:
    """The largest relative error that rounding and the solvers' tolerance explain."""
    if precision in _HALVES:
        return 10 * torch.finfo(_HALVES[precision]).eps
    return 10 * TF32_EPS if rounds_to_tf32(device, convolutions=True) else 1e-3
