"""The weights that a cell had in the forward pass, for a backward pass that calls it again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from deq._cell.call import EagerCell
from deq._compat import own_parameters, versions
from deq._core.trees import tensors


class Snapshot:
    """Refers to the parameters of the cell's modules, and copies none."""

    def __init__(self, cell: EagerCell) -> None:
        # FSDP swaps and rewrites its parameters by itself.
        roots = [] if cell.traits.sharded else cell.modules.roots
        self._slots = [
            (own_parameters(module), name, parameter)
            for root in roots
            for module in root.modules()
            for name, parameter in own_parameters(module).items()
            if parameter is not None
        ]
        self._watched = [*(slot[2] for slot in self._slots), *tensors((cell.args, cell.keywords))]
        self._versions = versions(self._watched)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the parameters back, since `functional_call` may have taken them away."""
        if versions(self._watched) != self._versions:
            raise RuntimeError(
                "a weight or an input of the cell was modified in place after the solve, but the "
                "backward pass needs the same function; step the optimiser after that pass"
            )
        with ExitStack() as undo:
            for parameters, name, parameter in self._slots:
                undo.callback(parameters.__setitem__, name, parameters[name])
                parameters[name] = parameter
            yield
