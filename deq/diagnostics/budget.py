"""Accuracy against the solver's budget."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from deq.backward.jacobian_free import JacobianFree
from deq.diagnostics.report import BudgetResult
from deq.layer import DEQ
from deq.solution import Solution
from deq.solvers.base import Solver


@torch.no_grad()
def accuracy_by_budget(
    layer: DEQ,
    solver: Solver,
    batches: Sequence[Any],
    accuracy: Callable[[Any], Tensor],
    solutions: list[Solution],
) -> list[BudgetResult]:
    """Score the model at budgets up to twice the solver's. `solutions` gets the layer's solves,
    and the caller puts its solver back."""
    if not batches:
        raise ValueError("accuracy_batches is empty")
    most = max(2 * solver.max_steps, 8)
    ladder = {size << k for size in (1, 3) for k in range(most.bit_length())}
    results = []
    for steps in sorted({most, solver.max_steps} | {steps for steps in ladder if steps < most}):
        layer.solver = dataclasses.replace(solver, max_steps=steps, tol=0, atol=0)
        layer.backward, scores = JacobianFree(), []
        solutions.clear()
        for seed, batch in enumerate(batches):
            torch.manual_seed(seed)
            if (score := accuracy(batch)) is None:
                raise TypeError("accuracy must return a score for each sample, but returned None")
            scores.append(torch.as_tensor(score).reshape(-1).cpu().double())
            evaluations = max([solution.evaluations for solution in solutions], default=0)
            solutions.clear()
        joined = torch.cat(scores)
        if not len(joined) or not ((joined >= 0) & (joined <= 1)).all():
            raise ValueError("accuracy must return scores between 0 and 1, one for each sample")
        results.append(BudgetResult(steps, evaluations, float(joined.mean())))
    return results
