"""Running statistics that move once in a solve, at the solution."""

from __future__ import annotations

from contextlib import ExitStack

from torch import Tensor, nn

from deq._compat import BatchNorm, NormBase

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


def couples_samples(module: nn.Module) -> bool:
    """Whether `module` normalises by statistics of the batch."""
    return isinstance(module, BatchNorm) and (module.training or module.running_mean is None)


class Statistics:
    """Gives normalisation layers scratch copies of their statistics to move. Taking the statistics
    away instead would make CUDA's SyncBatchNorm refuse half-precision input."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Tensor, Tensor]] = []

    def pause(self, module: NormBase, undo: ExitStack, name: str) -> None:
        if any(map(nn.parameter.is_lazy, module.buffers())):
            raise ValueError(
                f"{name} holds a {type(module).__name__} without a size yet; call it once "
                "before the first solve"
            )
        for key in _STATISTICS if module.track_running_stats else ():
            if (real := getattr(module, key)) is not None:
                setattr(module, key, scratch := real.clone())
                undo.callback(setattr, module, key, real)
                self.pairs.append((real, scratch))
                undo.callback(self.pairs.pop)

    def reset(self) -> None:
        """Forget what earlier calls did to the copies."""
        # Through .data, since BatchNorm saves its statistics for a backward pass that ignores them.
        for real, scratch in self.pairs:
            scratch.data.copy_(real)

    def commit(self) -> None:
        """Keep what the calls since `reset` did."""
        for real, scratch in self.pairs:
            real.data.copy_(scratch)
