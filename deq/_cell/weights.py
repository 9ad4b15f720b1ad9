"""Weight norm, other parametrizations and autocast's copies, computed once for a solve."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from deq._cell.modes import own_graph
from deq._compat import forward_pre_hooks, has_forward_hooks, is_checkpointing, own_parameters
from deq._core.execution import autocast_dtype


class CastsOnce(nn.Module):
    """A cell that names parameters which it only ever uses in autocast's precision. A solve casts
    them all in two kernels, where each call would cast each of them again."""

    def lowered_parameters(self) -> list[tuple[nn.Module, str]]:
        """Each as its module and its name there."""
        raise NotImplementedError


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


def _cast_together(places: list[tuple[nn.Module, str]]) -> list[tuple[nn.Module, str, Tensor]]:
    # A weight that a parametrization or a hook computes is not among the module's parameters.
    found: list[Any] = [(module, name, own_parameters(module).get(name)) for module, name in places]
    found = [each for each in found if type(each[2]) is nn.Parameter]
    originals = [each[2] for each in found]
    kinds = {(original.device, original.dtype) for original in originals}
    if len(kinds) != 1 or originals[0].dtype != torch.float32:
        return []
    if (dtype := autocast_dtype(originals[0].device)) is None:
        return []
    joined = torch.cat([original.reshape(-1) for original in originals]).to(dtype)
    copies = []
    for (module, name, original), part in zip(found, joined.split([p.numel() for p in originals])):
        copy = part.view_as(original)
        copies.append((module, name, copy if original.requires_grad else copy.detach()))
    return copies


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
        self._cast: dict[nn.Module, list[tuple[nn.Module, str, Tensor]]] = {}

    def cast(self, cell: CastsOnce, undo: ExitStack) -> None:
        """Let the attributes of its `lowered_parameters` read as copies in autocast's precision."""
        if cell not in self._cast:
            # A hook may write into a weight, and must then find the real one.
            hooked = any(map(has_forward_hooks, cell.modules()))
            with _outside_checkpoint():
                self._cast[cell] = _cast_together([] if hooked else cell.lowered_parameters())
        for module, name, copy in self._cast[cell]:
            if name not in vars(module):  # An outer solve may hold it already.
                vars(module)[name] = copy
                undo.callback(vars(module).pop, name)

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
