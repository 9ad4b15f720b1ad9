"""Holding a cell's modules still for the length of a solve."""

from __future__ import annotations

import threading
from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

from deq import _compat
from deq._cell.discovery import announce
from deq._cell.modes import ordinary_attention
from deq._cell.norms import Statistics, couples_samples
from deq._cell.weights import CastsOnce, Weights, computes_weight

_LOCKS: WeakKeyDictionary[nn.Module, Any] = WeakKeyDictionary()
_CONVOLUTIONS = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)


class HeldModules:
    """The modules found so far. Only those with statistics, computed weights or collectives are
    altered."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.statistics, self._weights = Statistics(), Weights()
        self.couples_samples = self.compiled = self.convolves = False
        self.groups: list[Any] = []
        self.roots: list[nn.Module] = []
        self._held: set[int] = set()
        self._undo: ExitStack | None = None
        self._isolated = self.sharded = False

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
        fresh = [module for module in root.modules() if id(module) not in self._held]
        self._held.update(map(id, fresh))
        for module in fresh:
            self._hold(module, running and module is root)
        # Only now is it known whether any part is sharded, or compiled with its casts.
        for module in fresh if not (self.sharded or self.compiled) else ():
            if isinstance(module, CastsOnce) and self._undo is not None:
                self._claim(module, self._undo)
                with torch.set_grad_enabled(self._grad):
                    self._weights.cast(module, self._undo)

    def _hold(self, module: nn.Module, running: bool) -> None:
        undo = self._undo
        assert undo is not None
        self.compiled = self.compiled or _compat.is_compiled(module)
        if groups := _compat.sharding_groups(module):
            self.sharded = True
            self.join(groups)
        self.convolves = self.convolves or isinstance(module, _CONVOLUTIONS)
        if isinstance(module, nn.MultiheadAttention):
            undo.enter_context(ordinary_attention)
        if isinstance(module, _compat.NormBase):
            self.couples_samples = self.couples_samples or couples_samples(module)
            if module.training:
                self._claim(module, undo)
                self.statistics.pause(module, undo, self.name)
        if isinstance(module, nn.SyncBatchNorm) and module.training:
            if self._isolated:
                _keep_local(module, undo)
            elif torch.distributed.is_available() and torch.distributed.is_initialized():
                self.join([module.process_group or torch.distributed.group.WORLD])
        # FSDP gathers a weight only for the length of a call.
        if computes_weight(module) and not self.sharded:
            self._claim(module, undo)
            with torch.set_grad_enabled(self._grad):
                self._weights.hold(module, undo, running)

    def join(self, groups: list[Any]) -> None:
        """Note process groups in which the cell makes collectives."""
        self.groups += [group for group in groups if group not in self.groups]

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
