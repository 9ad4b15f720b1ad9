"""Collect the solves that a model makes, and their statistics."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from deq.backward.phantom import Phantom
from deq.layer import DEQ
from deq.models.layers import find_layers
from deq.short_training import residual_loss
from deq.solution import Solution, Status

# Shares of the samples. What is left of them has used up its steps, or has failed.
_SHARES = {"converged": int(Status.CONVERGED), "at_rounding": int(Status.ROUNDING)}


class SolveRecorder:
    """Keeps each solve of the model's layers between `start` and `stop`, or in a `with` block."""

    def __init__(self, model: nn.Module) -> None:
        self.names = {layer: name for name, layer in find_layers(model).items()}
        self.solves: list[tuple[DEQ, Solution]] = []
        self._handles: list[RemovableHandle] = []

    def start(self) -> SolveRecorder:
        self.stop()
        self.solves = []
        self._handles = [layer.register_solution_hook(self._record) for layer in self.names]
        return self

    def stop(self, *_: Any) -> None:
        while self._handles:
            self._handles.pop().remove()

    __enter__, __exit__ = start, stop

    def _record(self, layer: DEQ, solution: Solution) -> None:
        if layer.unrolled_steps is None:  # the warm-up seeks no fixed point
            self.solves.append((layer, solution))

    def take_figures(self) -> Iterator[tuple[str, Tensor]]:
        """Each solve's statistics, by layer too if there are several. It forgets the solves."""
        solves, self.solves = self.solves, []
        for layer, solution in solves:
            figures = {"residual": solution.residual, "steps": solution.steps}
            if layer.training and isinstance(layer.backward, Phantom):
                with torch.no_grad():
                    # Phantom's steps come after the solver's, so take the residual from them.
                    figures["residual"] = residual_loss(solution).sqrt()
            short = layer.training and layer.train_steps is not None
            if layer.solver.stops_early and not short:
                figures |= {name: solution.status == status for name, status in _SHARES.items()}
            if solution.report.fell_back is not None:
                figures["fell_back"] = solution.report.fell_back
            for name, figure in figures.items():
                yield name, figure.detach().float()
                if len(self.names) > 1:
                    yield f"{name}/{self.names[layer]}", figure.detach().float()

    def take_means(self) -> dict[str, Tensor]:
        """The means of `take_figures`, without waiting for the device."""
        parts: dict[str, list[Tensor]] = {}
        for name, figure in self.take_figures():
            parts.setdefault(name, []).append(figure.flatten())
        joined = {
            k: found[0] if len(found) == 1 else torch.cat(found) for k, found in parts.items()
        }
        return {name: figures.mean() for name, figures in joined.items()}

    def largest_residuals(self, count: int) -> Tensor | None:
        """For each of `count` samples, if any solve was for them."""
        found = [s.residual for _, s in self.solves if s.residual.shape == (count,)]
        return torch.stack(found).amax(0) if found else None
