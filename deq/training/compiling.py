"""What `deq.compile` compiles: the whole solve where its steps are fixed, and else the cell."""

from __future__ import annotations

import dataclasses
import logging
from functools import partial

import torch
from torch import nn

from deq._core.advice import Reporter
from deq._core.host import when_true
from deq._request import Request, solve
from deq.config.schema import Config
from deq.layer import DEQ
from deq.solution import Solution, Status
from deq.solvers._failures import DIVERGED
from deq.solvers._pace import ONE_EVALUATION
from deq.training.fixed_steps import why_steps_vary

log = logging.getLogger(__name__)

_MOST_STEPS = 8
"""Each step is traced anew, so a longer solve would take too long to compile."""


class CompiledSolve:
    """Makes the training solves of one layer."""

    def __init__(self, layer: DEQ, config: Config, warms_up: bool) -> None:
        self._layer, self._has_compiled_cell = layer, False
        is_fixed = type(layer.solver) in ONE_EVALUATION and not why_steps_vary(layer, config)
        self._whole = torch.compile(solve, fullgraph=True, dynamic=False) if is_fixed else None
        if warms_up or not is_fixed:
            self._compile_cell()

    def __call__(self, request: Request) -> Solution:
        fits = request.solver.max_steps <= _MOST_STEPS and not request.solver.stops_early
        if self._whole is not None and fits and self._layer.unrolled_steps is None:
            try:
                # These two are new objects in each call, and the solve has no use for them.
                solution = self._whole(dataclasses.replace(request, origin=None, outer_loss=None))
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # If it is a fault of the cell, the solve below raises it.
                cause = str(error).strip().partition("\n")[0]
                log.info("The whole solve can't be compiled (%s), so its cell is.", cause)
                self._whole = None
            else:  # A compiled graph can't warn.
                warn = partial(Reporter(request.origin).fail, DIVERGED)
                when_true(solution.status == int(Status.DIVERGED), warn, wait=False)
                return solution
        self._compile_cell()
        return solve(dataclasses.replace(request, f=self._layer.cell))

    def _compile_cell(self) -> None:
        if self._has_compiled_cell:
            return
        layer, self._has_compiled_cell = self._layer, True
        if isinstance(layer.cell, nn.Module):
            layer.cell.compile(dynamic=False)
        else:
            layer.cell = torch.compile(layer.cell, dynamic=False)
