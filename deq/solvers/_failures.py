"""What to tell the user of a solve that failed."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from deq._compat import assert_on_device, unwrap_all
from deq._core.advice import Advice, Reporter, advice
from deq._core.host import is_capturing, largest, when_true
from deq.solution import ConvergenceError, Status
from deq.solvers.base import Solver

COUPLED = advice(
    "the rows along axis 0 of the state depend on each other, so they are not independent "
    "problems and the result is wrong; pass batched=False, or put the batch on axis 0",
    "samples-depend-on-each-other",
)
NOT_FINITE = advice(
    "the function is NaN or infinite for finite inputs. Check its weights and what it closes "
    "over. If it is undefined at the start, as z / z.norm() is at zero, pass another z0",
    "the-function-is-nan",
)
DIVERGED = advice(
    "the solve diverged: the state grew while the residual did not fall, so there may be no "
    "solution. End a cell with a normalisation or a bounded activation, or shrink its weights",
    "the-solve-diverged",
)
NO_PROGRESS = advice(
    "the solve ended far from a solution. Try another start, more steps, Newton() or "
    "Broyden(line_search=True); a cell may need smaller weights",
    "far-from-a-solution",
)
CHANGED = advice(
    "the function gave another result at the solution than it gave the solver. Either the rows "
    "along axis 0 depend on each other (pass batched=False), or it changes from call to call, as "
    "with a cache, a private random generator or a branch on torch.is_grad_enabled()",
    "the-function-changed",
)


def warn_of(
    failures: dict[Advice, Tensor], inputs: list[Tensor], reporter: Reporter, wait: bool
) -> None:
    """Give the last of the warnings that any row calls for. `inputs` are the solve's own."""
    if is_capturing(next(iter(failures.values())).device):
        # By the time of the answer, a later replay has written over the inputs. So a NaN, which
        # they might explain, is left to show in the result.
        for message, rows in reversed(failures.items()):
            if message is not NOT_FINITE:
                when_true(rows, partial(reporter.fail, message), wait=False)
        return
    inputs = [unwrap_all(x).detach() for x in inputs]

    def explain() -> None:
        # A NaN input gives a NaN result without a warning. −inf doesn't count, since attention
        # masks hold it by design.
        dense = [x for x in inputs if x.is_floating_point() and x.layout == torch.strided]
        for message, rows in reversed(failures.items()):
            spoiled = message is NOT_FINITE and any(largest(~(x < torch.inf)) for x in dense)
            if not spoiled and largest(rows):
                reporter.fail(message)
                return

    when_true(torch.stack(list(failures.values())), explain, wait)


def assert_in_graph(failures: dict[Advice, Tensor], failed: Tensor | None) -> None:
    """A compiled graph can neither warn nor solve again, so it fails where a result is wrong.
    `failed` is given for a strict solve."""
    if failed is not None:
        assert_on_device(~failed.any(), "a solve with strict=True did not converge")
    if COUPLED in failures:
        assert_on_device(~failures[COUPLED].any(), COUPLED)


def require_convergence(
    failures: dict[Advice, Tensor],
    failed: Tensor,
    status: Tensor,
    residual: Tensor,
    solver: Solver,
    reporter: Reporter,
) -> None:
    """Raise `ConvergenceError` if any sample has `failed`."""
    if not largest(failed):
        return
    cure = "raise max_steps or tol, try another solver, or pass batched=False if rows interact"
    if largest(status == int(Status.ROUNDING)):
        cure = "tol is below the rounding error of the cell; raise it, or use more precision"
    for warning, rows in failures.items():
        cure = warning if largest(rows) else cure
    worst, flags = largest(residual.where(failed, 0)), unwrap_all(failed)
    message = (
        f"{sum(flags.flatten().tolist())} of {flags.numel()} problems did not converge with "
        f"{solver} (worst residual {worst:.2g}): {cure}"
    )
    raise ConvergenceError(reporter.named(message))
