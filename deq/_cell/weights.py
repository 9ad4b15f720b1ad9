"""Weight norm, spectral norm and other parametrizations, computed once for a solve."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from deq._cell.modes import own_graph
from deq._compat import forward_pre_hooks, is_checkpointing


class _HeldWeight(ParametrizationList):
    """Stands in for a parametrization's class. A patched `forward` would make a compiled cell
    recompile for each solve, and `parametrize.cached()` gives deep copies of a module one weight.
    """

    held: Tensor

    def forward(self) -> Tensor:
        return self.held


def _no_hook(*_: Any) -> None:
    pass


def _outside_checkpoint() -> AbstractContextManager[Any]:
    """Hide a weight's computation from a checkpoint inside the cell. The recomputation would skip
    it, and the two passes must match."""
    return own_graph() if is_checkpointing() else nullcontext()


def _compute(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    with _outside_checkpoint():
        return function(*args, **kwargs)


def computes_weight(module: nn.Module) -> bool:
    """Whether `module` normally computes its weight in each call, even if a solve holds it now."""
    hooks = forward_pre_hooks(module).values()
    if not hooks:
        return isinstance(module, ParametrizationList)
    hooked = any(hook is _no_hook or isinstance(hook, WeightNorm | SpectralNorm) for hook in hooks)
    return hooked or isinstance(module, ParametrizationList)


class Weights:
    """The computed weights of one solve. They outlast it, for a backward pass that recomputes."""

    def __init__(self) -> None:
        self._known: dict[tuple[nn.Module, str], Tensor] = {}

    def hold(self, module: nn.Module, undo: ExitStack, running: bool) -> None:
        """Fix the module's weights. One that is `running` has already begun its call, and will
        compute them itself."""
        if type(module) is ParametrizationList:
            if running:
                computing = undo.enter_context(ExitStack())
                computing.enter_context(_outside_checkpoint())

                def capture(module: nn.Module, _: Any, weight: Tensor) -> None:
                    computing.close()
                    handle.remove()
                    self._replace(module, weight, undo)

                handle = undo.enter_context(module.register_forward_hook(capture))
            else:
                known = self._known.get((module, ""))
                with _outside_checkpoint():
                    self._replace(module, module() if known is None else known, undo)
        # The older weight and spectral norm set an attribute from a hook.
        hooks = forward_pre_hooks(module)
        for key, hook in list(hooks.items()):
            if not isinstance(hook, WeightNorm | SpectralNorm):
                continue
            undo.callback(hooks.__setitem__, key, hook)
            undo.callback(self._remember, module, hook.name)
            hooks[key] = _no_hook
            if (module, hook.name) in self._known:
                setattr(module, hook.name, self._known[module, hook.name])
            elif running:
                vars(hook)["compute_weight"] = partial(_compute, hook.compute_weight)
                undo.callback(vars(hook).pop, "compute_weight")
            else:
                _compute(hook, module, ())

    def _replace(self, module: nn.Module, weight: Tensor, undo: ExitStack) -> None:
        vars(module)["held"] = self._known[module, ""] = weight
        module.__class__ = _HeldWeight
        undo.callback(vars(module).pop, "held")
        undo.callback(setattr, module, "__class__", ParametrizationList)

    def _remember(self, module: nn.Module, name: str) -> None:
        self._known[module, name] = getattr(module, name)
