"""Tensors, containers and modules."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from deq._compat.lookup import find
from deq._compat.transforms import in_transform

# The private bases of all BatchNorms, and of those and InstanceNorms.
BatchNorm: Any = nn.BatchNorm1d.__base__
NormBase: Any = BatchNorm.__base__

TAKES_FOUND_INF = "_step_supports_amp_scaling"
"""The attribute of an optimiser that can skip a step on the device. Were it renamed, a step would
only wait for the device again."""

_HAS_VERSIONS = find("torch.Tensor._version") is not None
_assert_async = find("torch._assert_async")
_foreach_copy = find("torch._foreach_copy_")
_weight_norm = find("torch._weight_norm")
_containers = find("torch.utils._pytree.SUPPORTED_NODES", {})
_global_hooks = find("torch.nn.modules.module._global_forward_pre_hooks")


def has_versions() -> bool:
    """Without them, writes can't be seen, and a cell always gets a copy of the state."""
    return _HAS_VERSIONS


def version(tensor: Tensor) -> int:
    """A number that each write into `tensor` raises."""
    try:
        return tensor._version if _HAS_VERSIONS else 0
    except RuntimeError:  # An inference tensor has none.
        return 0


def versions(tensors: list[Tensor]) -> list[int]:
    return list(map(version, tensors))


def assert_on_device(condition: Tensor, message: str) -> None:
    """Fail unless `condition` holds, without waiting for the device."""
    if _assert_async is not None:
        _assert_async(condition, message)
    elif not condition:
        raise RuntimeError(message)


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    """`target.copy_(source)` for each pair, in few kernels."""
    if targets and _foreach_copy is not None:
        _foreach_copy(targets, sources)
        return
    for target, source in zip(targets, sources):
        target.copy_(source)


def fused_weight_norm(direction: Tensor, length: Tensor) -> Tensor | None:
    """Weight norm over axis 0 in one CUDA kernel, and one for its gradient, or else `None`. That
    kernel has no forward mode, and assumes a contiguous weight."""
    if _weight_norm is None or not direction.is_cuda or torch.compiler.is_compiling():
        return None
    is_plain = type(direction) is nn.Parameter and direction.is_contiguous()
    return _weight_norm(direction, length, 0) if is_plain and not in_transform() else None


def open_registered(value: Any) -> tuple[list[Any], Callable[[list[Any]], Any]] | None:
    """If torch's pytree knows `value` as a container: its children, and what makes another."""
    if (node := _containers.get(type(value))) is None:
        return None
    children, context = node.flatten_fn(value)
    return list(children), lambda others: node.unflatten_fn(others, context)


def is_iterating_spectral_norm(module: nn.Module) -> bool:
    """Whether `module` is the spectral norm parametrization, in the mode that takes a step."""
    return hasattr(module, "n_power_iterations") and module.training


def forward_pre_hooks(module: nn.Module) -> dict[int, Any]:
    """The module's own table of these hooks, which may be edited."""
    return vars(module).get("_forward_pre_hooks", {})


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether any hook runs before or after the module's call."""
    return bool(forward_pre_hooks(module) or vars(module).get("_forward_hooks"))


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own table of parameters, which may be edited."""
    return vars(module).get("_parameters", {})


def children(module: nn.Module) -> list[nn.Module]:
    """`module.children()`, without the cost of torch's iterators."""
    table = vars(module).get("_modules")
    if table is None:
        return list(module.children())
    return [child for child in table.values() if child is not None]


def buffers_and_children(module: nn.Module) -> list[Any]:
    """The module's own, likewise."""
    return [*vars(module).get("_buffers", {}).values(), *children(module)]


def global_pre_hook(hook: Callable[[nn.Module, Any], None]) -> Callable[[], Any]:
    """Call `hook` before every module, and return what ends that. Its key in torch's table is
    always the same, because compiled code that has seen another key would be compiled again."""
    if _global_hooks is None:
        return register_module_forward_pre_hook(hook).remove
    _global_hooks[-1] = hook
    return partial(_global_hooks.pop, -1)
