"""A solver and a backward method of your own. Stopping, batching and autograd come with them."""

from dataclasses import dataclass

import torch
from torch import Tensor

import deq


@dataclass(frozen=True, kw_only=True)
class Momentum(deq.Solver):
    """Plain iteration, plus a share of the previous step."""

    beta: float = 0.5

    def init(self, problem: deq.Problem, point: deq.Point) -> Tensor:
        return torch.zeros_like(point.z)

    def step(
        self, problem: deq.Problem, point: deq.Point, state: Tensor, active: Tensor
    ) -> tuple[deq.Point, Tensor]:
        move = (point.r + self.beta * state) * active[:, None]
        return problem.evaluate(point.z + move), move


@dataclass(frozen=True)
class Neumann(deq.Backward):
    """The first terms of the series `v + Jᵀv + (Jᵀ)²v + …`."""

    terms: int = 5

    def adjoint(self, v: Tensor, system: deq.AdjointSystem) -> Tensor:
        u = v
        for _ in range(self.terms - 1):
            u = u + v - system.apply_transposed(u)
        return u


def main() -> dict[str, float]:
    x = torch.ones(1, requires_grad=True)
    results = {}
    for solver in (deq.Picard(max_steps=200), deq.parse("Momentum(beta=0.5)")):
        solution = deq.DEQ(lambda z, x: 0.9 * z + x, solver, Neumann(terms=60)).solve(x)
        results[f"{type(solver).__name__} steps"] = solution.steps.item()
    return results | {"gradient": torch.autograd.grad(solution.value, x)[0].item()}


if __name__ == "__main__":
    print(main())
