"""Errors that say what is wrong with a user's function."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from deq._compat import versions
from deq._core.advice import advice
from deq._core.trees import tensors, walk

UNKNOWN_GROUPS = advice(
    "this torch doesn't tell which collectives a cell makes. Those of FSDP and SyncBatchNorm are "
    "still known. For any others, use tol=0 so that all ranks take the same steps",
    "collectives-are-not-seen",
)


class StateWritten(ValueError):
    """A function that seemed to leave its state alone has written into the solver's iterate. The
    solve begins again with copies if it still can, and otherwise the user sees this."""

    def __init__(self, cell: object, name: str) -> None:
        self.cell = cell
        super().__init__(
            f"{name} writes into the state in some calls only; use an out-of-place operation"
        )


class RowsAreTied(Exception):
    """A solver has found that its rows depend on each other. The solve begins again with one."""


def refuse_written_arguments(name: str, args: tuple[Any, ...], before: list[int]) -> None:
    """Raise, naming the tensor in `args` whose version is no longer as `before`."""
    found = [(path, arg) for path, arg in walk(args, "args") if isinstance(arg, Tensor)]
    path = next(path for (path, arg), old in zip(found, before) if versions([arg]) != [old])
    raise ValueError(
        f"{name} writes into {path}, so each step would see another input; "
        "use an out-of-place operation"
    )


def explain(error: RuntimeError, name: str, z: Any, args: tuple[Any, ...], first: bool) -> None:
    """Raise a clearer error in place of `error`, if its cause can be guessed."""
    if "does not require grad" in str(error) and "torch.func.grad" not in str(error):
        raise RuntimeError(
            f"{name} calls autograd, but a solver runs it without gradients. Use torch.func.grad "
            "in it, or deq.minimize for the minimum of an energy. To keep torch.autograd.grad, "
            "put it under torch.enable_grad(), call z.requires_grad_() first if z doesn't require "
            f"grad, and pass create_graph=True. The error was: {error}"
        ) from error
    batches = {leaf.shape[0] for leaf in tensors(z) if leaf.ndim}
    sizes = {
        path: arg.shape[0]
        for path, arg in walk(args, "args")
        if isinstance(arg, Tensor) and arg.ndim
    }
    unmatched = sizes and len(batches) == 1 and batches.isdisjoint(sizes.values())
    if first and unmatched and "size" in str(error):
        path, size = next(iter(sizes.items()))
        raise ValueError(
            f"z0 has batch size {min(batches)}, but {path} has {size}: {error}"
        ) from error
