"""Holding a cell's modules still for the length of a solve."""

from __future__ import annotations

import threading
from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from deq import _compat
from deq._cell.discovery import announce
from deq._cell.modes import ordinary_attention
from deq._cell.weights import CastsOnce, Weights, computes_weight

_LOCKS: WeakKeyDictionary[nn.Module, Any] = WeakKeyDictionary()
_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
_CONVOLUTIONS = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)


class Traits:
    """What has been found out about a cell so far."""

    couples_samples = False
    """Whether it mixes the samples of a batch, as BatchNorm does in training."""
    has_statistics = False
    """Whether it holds running statistics that should move."""
    convolves = False
    compiled = False
    """Whether `torch.compile` made any part of it."""
    sharded = False
    """Whether FSDP shards its weights."""
    groups: tuple[Any, ...] = ()
    """The process groups in which it makes collectives."""

    def join(self, groups: list[Any]) -> None:
        self.groups += tuple(group for group in groups if group not in self.groups)


class HeldModules:
    """The modules found so far. It notes their `traits`, and alters those with statistics, computed
    weights or collectives."""

    def __init__(self, name: str, traits: Traits) -> None:
        self._name, self._traits = name, traits
        self.statistics, self._weights = Statistics(), Weights()
        self.roots: list[nn.Module] = []
        self._held: set[int] = set()
        self._undo: ExitStack | None = None

    def open(self, undo: ExitStack, isolated: bool) -> None:
        """Hold the known modules, and any that are added, until `undo` closes."""
        self._undo, self._isolated, self._grad = undo, isolated, torch.is_grad_enabled()
        undo.push(self._close)
        roots, self.roots = self.roots, []
        for root in roots:
            self.add(root)

    @property
    def is_open(self) -> bool:
        return self._undo is not None

    def _close(self, *_: Any) -> None:
        self._held.clear()
        self._undo = None

    def add(self, root: nn.Module) -> None:
        """Hold `root` and the modules within it."""
        announce(root)
        self.notice(root, running=False)

    def notice(self, root: nn.Module, running: bool) -> None:
        """As `add`, for a module that discovery has come upon."""
        if id(root) in self._held:
            return
        self.roots.append(root)
        undo, traits, casting, pending = self._undo, self._traits, [], [root]
        assert undo is not None
        while pending:
            if id(module := pending.pop()) in self._held:
                continue
            self._held.add(id(module))
            pending += reversed(_compat.children(module))
            self._hold(module, undo, running and module is root)
            if isinstance(module, CastsOnce):
                casting.append(module)
        # Only now is it known whether any part is sharded, or compiled with its casts.
        for module in () if traits.sharded or traits.compiled else casting:
            self._claim(module, undo)
            with torch.set_grad_enabled(self._grad):
                self._weights.cast(module, undo)

    def _hold(self, module: nn.Module, undo: ExitStack, running: bool) -> None:
        traits = self._traits
        traits.compiled |= _compat.is_compiled(module)
        traits.convolves |= isinstance(module, _CONVOLUTIONS)
        if groups := _compat.sharding_groups(module):
            traits.sharded = True
            traits.join(groups)
        if isinstance(module, nn.MultiheadAttention):
            undo.enter_context(ordinary_attention)
        if isinstance(module, _compat.NormBase):
            uses_batch = module.training or module.running_mean is None
            traits.couples_samples |= uses_batch and isinstance(module, _compat.BatchNorm)
            if module.training:
                self._claim(module, undo)
                self.statistics.pause(module, undo, self._name)
                traits.has_statistics = bool(self.statistics.pairs)
        if isinstance(module, nn.SyncBatchNorm) and module.training:
            if self._isolated:
                _keep_local(module, undo)
            elif torch.distributed.is_available() and torch.distributed.is_initialized():
                traits.join([module.process_group or torch.distributed.group.WORLD])
        # FSDP gathers a weight only for the length of a call.
        if computes_weight(module) and not traits.sharded:
            self._claim(module, undo)
            with torch.set_grad_enabled(self._grad):
                self._weights.hold(module, undo, running)

    def _claim(self, module: nn.Module, undo: ExitStack) -> None:
        """Make solves in other threads wait for a module that is about to be altered."""
        # A GPU's backward pass runs in its own thread, on behalf of one that may hold the lock.
        if not _compat.in_backward_pass():
            undo.enter_context(_LOCKS.setdefault(module, threading.RLock()))


def _keep_local(module: nn.SyncBatchNorm, undo: ExitStack) -> None:
    """In eval mode and with no statistics, it normalises by this rank's batch alone."""
    for name, value in {"training": False, "running_mean": None, "running_var": None}.items():
        undo.callback(setattr, module, name, getattr(module, name))
        setattr(module, name, value)


class Statistics:
    """Running statistics that move once in a solve, at the solution. Until then, normalisation
    layers get scratch copies to move. Without any, CUDA's SyncBatchNorm refuses half precision."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Tensor, Tensor]] = []

    def pause(self, module: _compat.NormBase, undo: ExitStack, name: str) -> None:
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
