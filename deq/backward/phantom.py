"""The phantom gradient."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from deq._cell.evaluator import Evaluator
from deq._core.checks import check_int, check_number
from deq._core.problem import image_of
from deq.backward.base import Backward
from deq.backward.system import AdjointSystem


@dataclass(frozen=True)
class Phantom(Backward):
    """Differentiate a few damped steps `z ← z + damping · r(z)` taken from the solution
    (Geng et al., 2021). With gradients on, the value is the result of those steps.

    Args:
        steps: The number of steps; each keeps its activations.
        damping: The share of each step to take.

    Examples:
        >>> import deq, torch
        >>> x = torch.ones(1, requires_grad=True)
        >>> backward = deq.Phantom(steps=2, damping=1.0)
        >>> z = deq.fixed_point(lambda z: z / 2 + x, torch.zeros(1), backward=backward).value
        >>> torch.autograd.grad(z, x)
        (tensor([1.5000]),)
    """

    steps: int = 5
    damping: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("steps", self.steps, 1)
        check_number("damping", self.damping)

    @property
    def needs_products(self) -> bool:
        return False

    def graph(self, problem: Evaluator, z: Tensor) -> tuple[Tensor, Tensor]:
        for k in range(self.steps):
            point = problem.evaluate(z, record=k == 0)
            z = image_of(point) if self.damping == 1 else torch.add(z, point.r, alpha=self.damping)
        return z, z

    def adjoint(self, v: Tensor, system: AdjointSystem) -> Tensor:
        return v
