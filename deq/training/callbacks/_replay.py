"""Repeating the solves of a training step that a callback has only watched."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from deq._core.overrides import overriding
from deq._core.trees import detached, map_arguments, tensors
from deq._request import Request, solve
from deq.layer import DEQ, solve_as
from deq.solution import Solution
from deq.training.gradient_check import Pass


class SolveReplay(ExitStack):
    """Until it closes, it keeps what each layer is asked, and the gradient that comes back."""

    def __init__(self, layers: list[DEQ]) -> None:
        super().__init__()
        self.layers = layers
        self._solves: list[tuple[DEQ, Request, dict[int, Tensor]]] = []
        for layer in layers:
            self.enter_context(overriding(layer, _solve_by=partial(self._keep, layer)))

    def _keep(self, layer: DEQ, request: Request) -> Solution:
        solution, gradients = solve(request), dict[int, Tensor]()
        if layer.unrolled_steps is not None:  # The warm-up seeks no fixed point.
            return solution
        for index, part in enumerate(tensors(solution.value)):
            if part.requires_grad:
                part.register_hook(partial(gradients.__setitem__, index))
        inputs: Any = map_arguments(_as_leaf, (request.args, request.keywords))
        kept = replace(request, z0=detached(request.z0), args=inputs[0], keywords=inputs[1])
        self._solves.append((layer, kept, gradients))
        return solution

    @property
    def has_gradients(self) -> bool:
        return any(gradients for _, _, gradients in self._solves)

    def forward(self) -> Pass:
        """The gradient is by the layers' parameters, or if they have none, by their inputs."""
        outputs, seeds, inputs = list[Tensor](), list[Tensor](), list[Tensor]()
        for layer, request, gradients in self._solves:
            parts = tensors(solve_as(layer, request).value) if gradients else []
            outputs += [parts[index] for index in gradients]
            seeds += gradients.values()
            inputs += tensors((request.args, request.keywords))
        trained = [p for layer in self.layers for p in layer.parameters() if p.requires_grad]
        return Pass(outputs, seeds, trained or inputs)


def _as_leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_(tensor.requires_grad)
