"""`torch.func` and forward mode: seeing which transforms are active, and stepping out of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from torch import Tensor
from torch.autograd import forward_ad

from deq._compat.lookup import find, needed


def _functorch(name: str) -> Callable[..., Any]:
    return needed(f"torch._C._functorch.{name}", "a solve under torch.func")


_interpreters = _functorch("get_interpreter_stack")
_vmap_interpreter = _functorch("CVmapInterpreterPtr")
_add_batch_dim, _remove_batch_dim = _functorch("_add_batch_dim"), _functorch("_remove_batch_dim")
_level_of, _unwrap_grad = _functorch("maybe_get_level"), _functorch("_unwrap_for_grad")
_unwrap_dead, _unwrapped = _functorch("unwrap_if_dead"), _functorch("get_unwrapped")
_pop, _push = _functorch("pop_dynamic_layer_stack"), _functorch("push_dynamic_layer_stack")
_begin_grad, _end_grad = (
    _functorch("_grad_increment_nesting"),
    _functorch("_grad_decrement_nesting"),
)
_is_wrapped = find("torch._C._functorch.is_functorch_wrapped_tensor", lambda _: False)
_are_active = find("torch._C._are_functorch_transforms_active", lambda: bool(_interpreters()))
_dispatch_modes = find("torch._C._len_torch_dispatch_stack", lambda: 0)
_set_forward_mode = needed(
    "torch.autograd.forward_ad._set_fwd_grad_enabled", "a solve under torch.func or in forward mode"
)
# Without the level, forward mode reaches an autograd Function that has no rule for it, and raises.
_HAS_DUAL_LEVEL = find("torch.autograd.forward_ad._current_level") is not None


def in_torch_func() -> bool:
    return _are_active()


def in_dual_level() -> bool:
    return _HAS_DUAL_LEVEL and forward_ad._current_level >= 0


def in_transform() -> bool:
    """Whether a `torch.func` transform or a forward-mode `dual_level` is active."""
    return _are_active() or in_dual_level()


def is_intercepted() -> bool:
    """Whether a `torch.func` transform or a `TorchDispatchMode`, such as a tracer, is active."""
    return _are_active() or _dispatch_modes() > 0


def forward_mode(enabled: bool) -> AbstractContextManager[Any]:
    """Switch forward-mode differentiation, as `set_grad_enabled` does reverse mode."""
    return _set_forward_mode(enabled)


def active_transforms() -> list[tuple[str, int, int]]:
    """The active transforms, outermost first: the kind (`Vmap`, `Grad`, `Jvp` or `Functionalize`),
    the level and, for a vmap, its size."""
    found = []
    for interpreter in _interpreters() or ():
        kind = interpreter.key().name
        size = _vmap_interpreter(interpreter).batchSize() if kind == "Vmap" else 1
        found.append((kind, interpreter.level(), size))
    return found


def wrap_for_vmap(tensor: Tensor, level: int) -> Tensor:
    """Hide axis 0 of `tensor` as the axis that the vmap at `level` maps."""
    return _add_batch_dim(tensor, 0, level)


def unwrap(tensor: Tensor, kind: str, level: int, size: int) -> Tensor:
    """Take off the wrapper of one of `active_transforms`. A vmap's axis becomes axis 0."""
    if kind == "Vmap":
        return _remove_batch_dim(tensor, level, size, 0)
    return _unwrap_grad(tensor, level) if _level_of(tensor) == level else _unwrap_dead(tensor)


def unwrap_all(tensor: Tensor) -> Tensor:
    """The plain tensor under all wrappers, with the mapped axes in any order."""
    while _is_wrapped(tensor):
        tensor = _unwrapped(tensor)
    return tensor


@contextmanager
def outside_transforms() -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Suspend all transforms, and yield a context that brings them back for a while."""
    kinds = [kind for kind, _, _ in active_transforms()]
    for undo in (_push, _end_grad):  # A missing one must raise before torch's state is changed.
        if kinds and undo.__name__ == "lost":
            undo()
    layers = [_pop() for _ in kinds][::-1]

    @contextmanager
    def inside() -> Iterator[None]:
        with ExitStack() as stack:
            for kind, layer in zip(kinds, layers):
                if kind == "Grad":
                    # A transform that began under no_grad would keep ordinary autograd off too, so
                    # it is replaced.
                    _begin_grad()
                    stack.callback(_end_grad)
                else:
                    _push(layer)
                    stack.callback(_pop)
            yield

    try:
        yield inside
    finally:
        for layer in layers:
            _push(layer)
