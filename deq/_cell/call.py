"""Make a function of ordinary modules the same function at every step of a solve."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from deq._cell.inference import OrdinaryTensors
from deq._core.state import tree_map, walk

_NO_STATISTICS = {"running_mean": None, "running_var": None, "track_running_stats": False}
_LOCKS: WeakKeyDictionary[nn.Module, Any] = WeakKeyDictionary()


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype that autocast lowers to, if it is on."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, for the solver's own algebra."""
    return torch.autocast(device.type, enabled=False) if autocast_dtype(device) else nullcontext()


def _random_state(device: torch.device) -> list[Tensor]:
    if torch.compiler.is_exporting():
        return []
    if device.type in ("cpu", "meta"):
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]


def _set_random_state(device: torch.device, state: list[Tensor]) -> None:
    if state:
        torch.set_rng_state(state[0])
    if len(state) > 1:
        torch.get_device_module(device).set_rng_state(state[1], device)


def _swap(module: nn.Module, values: dict[str, Any]) -> dict[str, Any]:
    old = {name: getattr(module, name) for name in values}
    for name, value in values.items():
        setattr(module, name, value)
    return old


class _HeldWeight(ParametrizationList):
    """Stands in for a parametrization's class. A patched `forward` would make a compiled cell
    recompile for each solve, and `parametrize.cached()` gives deep copies of a module one weight.
    """

    held: Tensor

    def forward(self) -> Tensor:
        return self.held


def _no_hook(*_: Any) -> None:
    pass


class SteadyCell:
    """Calls `f(z, *args)` with one dropout mask, one set of normalised weights and paused
    running statistics, in the autocast mode in which it was made. Call it inside `hold()`.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        args: tuple[Any, ...],
        device: torch.device,
        name: str = "f",
        copies: OrdinaryTensors | None = None,
    ) -> None:
        self.f, self.args, self.device, self.name = f, args, device, name
        self.calls = 0
        self.couples_samples = False
        self.synchronises = False
        self._copies = copies
        self.autocast = autocast_dtype(device)
        self._random_start = _random_state(device)
        self._random_end = self._random_start
        self._paused: list[tuple[nn.Module, dict[str, Any]]] = []
        self._weights: dict[tuple[nn.Module, str], Tensor] = {}  # for later holds
        self._found: list[nn.Module] = []
        self._seen: set[int] = set()
        self._undo = ExitStack()
        self._searching = False
        self._grad = False
        self._traceless = False

    def sibling(self, f: Callable[[Any], Any], name: str) -> SteadyCell:
        """A cell for another function of the state, in the same autocast mode."""
        other = SteadyCell(f, (), self.device, name, self._copies)
        other.autocast = self.autocast
        return other

    @property
    def has_statistics(self) -> bool:
        """Whether some module waits for a call with `record=True`."""
        return bool(self._paused)

    @contextmanager
    def hold(self, traceless: bool = False) -> Iterator[None]:
        """Steady the modules. The random stream ends one call further, or unmoved if `traceless`,
        which also keeps SyncBatchNorm from talking to other ranks."""
        outside = _random_state(self.device)
        self._grad, self._traceless = torch.is_grad_enabled(), traceless
        # A closure doesn't list its modules, so its first call is watched instead.
        self._searching = not isinstance(self.f, nn.Module) and not self.calls
        try:
            for root in [self.f] if isinstance(self.f, nn.Module) else self._found:
                self._steady(root)
            yield
        finally:
            self._undo.close()
            self._paused.clear()
            self._seen.clear()
            _set_random_state(self.device, outside if traceless else self._random_end)
            # Weights cast under no_grad would stay cached without their gradient.
            torch.clear_autocast_cache()

    def __call__(self, z: Any, record: bool = False) -> Any:
        """Evaluate at `z`. The first call with `record` moves the running statistics."""
        _set_random_state(self.device, self._random_start)
        first = self.calls == 0
        self.calls += 1
        with ExitStack() as stack:
            if self.autocast is not None:
                stack.enter_context(torch.autocast(self.device.type, self.autocast))
            if self._copies is not None and torch.is_grad_enabled():
                stack.enter_context(self._copies)
            if self._searching:
                self._searching = False
                stack.enter_context(self._search())
                # Weights that modules compute on the way must get their gradient.
                stack.enter_context(torch.set_grad_enabled(self._grad or torch.is_grad_enabled()))
            if record:
                while self._paused:
                    module, statistics = self._paused.pop()
                    stack.callback(_swap, module, _swap(module, statistics))
            if first:
                stack.enter_context(self._arguments_unchanged())
            result = self.f(z, *self.args)
        if first:
            self._random_end = _random_state(self.device)
        if torch.is_grad_enabled():
            return result
        return tree_map(lambda x: x.detach() if isinstance(x, Tensor) else x, result)

    def _search(self) -> AbstractContextManager[Any]:
        thread = threading.get_ident()

        def notice(module: nn.Module, _: Any) -> None:
            if not torch.compiler.is_dynamo_compiling() and threading.get_ident() == thread:
                self._found.append(module)
                self._steady(module, running=module)

        return register_module_forward_pre_hook(notice)

    @contextmanager
    def _arguments_unchanged(self) -> Iterator[None]:
        watched = [
            (path, arg, arg._version)
            for path, arg in walk(self.args, "args")
            if isinstance(arg, Tensor) and not arg.is_inference()
        ]
        yield
        for path, arg, version in watched:
            if arg._version != version:
                raise ValueError(
                    f"{self.name} writes into {path}, so each step would see another input; "
                    "use an out-of-place operation"
                )

    def _steady(self, root: nn.Module, running: nn.Module | None = None) -> None:
        if id(root) in self._seen:
            return
        fresh = [module for module in root.modules() if id(module) not in self._seen]
        self._seen.update(map(id, fresh))
        with torch.set_grad_enabled(self._grad):
            for module in fresh:
                self._claim(module)
                if isinstance(module, _NormBase):
                    self._pause(module)
                elif type(module) is ParametrizationList:
                    if (module, "") not in self._weights:
                        self._weights[module, ""] = module()
                    vars(module)["held"], module.__class__ = self._weights[module, ""], _HeldWeight
                    self._undo.callback(vars(module).pop, "held")
                    self._undo.callback(setattr, module, "__class__", ParametrizationList)
                self._hold_hooks(module, module is running)

    def _claim(self, module: nn.Module) -> None:
        """Make solves in other threads wait for a module that is about to be altered."""
        pauses = isinstance(module, _NormBase) and module.training
        altered = pauses or isinstance(module, ParametrizationList) or module._forward_pre_hooks
        # A GPU's backward pass runs in its own thread, on behalf of one that may hold the lock.
        if altered and torch._C._current_graph_task_id() == -1:
            self._undo.enter_context(_LOCKS.setdefault(module, threading.RLock()))

    def _hold_hooks(self, module: nn.Module, running: bool) -> None:
        """The same for the older weight and spectral norm, which work by hooks."""
        hooks = module._forward_pre_hooks
        for key, hook in list(hooks.items()):
            if not isinstance(hook, WeightNorm | SpectralNorm):
                continue
            self._undo.callback(hooks.__setitem__, key, hook)
            self._undo.callback(self._remember, module, hook.name)
            hooks[key] = _no_hook
            if (module, hook.name) in self._weights:
                setattr(module, hook.name, self._weights[module, hook.name])
            elif not running:  # or it is about to call the hook itself
                hook(module, ())

    def _remember(self, module: nn.Module, name: str) -> None:
        self._weights[module, name] = getattr(module, name)

    def _pause(self, module: _NormBase) -> None:
        if isinstance(module, _BatchNorm) and (module.training or module.running_mean is None):
            self.couples_samples = True
        if not module.training:
            return
        if any(map(nn.parameter.is_lazy, module.buffers())):
            raise ValueError(
                f"{self.name} holds a {type(module).__name__} without a size yet; call it once "
                "before the first solve"
            )
        if module.track_running_stats:
            statistics = _swap(module, _NO_STATISTICS)
            self._paused.append((module, statistics))
            self._undo.callback(_swap, module, statistics)
        if isinstance(module, nn.SyncBatchNorm):
            self.synchronises = True
            if self._traceless:
                self._undo.callback(_swap, module, _swap(module, {"training": False}))
