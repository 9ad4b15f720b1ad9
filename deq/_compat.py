"""Every use of torch's private interface. `tests/test_compat.py` checks each one, so a new torch
release that moves one of them fails there, by name."""

from __future__ import annotations

import inspect
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._C._dynamo import eval_frame
from torch.autograd import forward_ad
from torch.nn.modules import module as _module
from torch.nn.modules.batchnorm import _BatchNorm as BatchNorm
from torch.nn.modules.batchnorm import _NormBase as NormBase

__all__ = ["BatchNorm", "NormBase"]

# Tensors and modules


def version(tensor: Tensor) -> int:
    """A number that each write into `tensor` raises."""
    return tensor._version


def assert_on_device(condition: Tensor, message: str) -> None:
    """Fail unless `condition` holds, without waiting for the device."""
    torch._assert_async(condition, message)


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    """`target.copy_(source)` for each pair, in few kernels."""
    if targets:
        torch._foreach_copy_(targets, sources)


def is_intercepted() -> bool:
    """Whether a `torch.func` transform or a `TorchDispatchMode`, such as a tracer, is active."""
    return torch._C._are_functorch_transforms_active() or torch._C._len_torch_dispatch_stack() > 0


def is_iterating_spectral_norm(module: nn.Module) -> bool:
    """Whether `module` is the spectral norm parametrization, in the mode that takes a step."""
    return isinstance(module, nn.utils.parametrizations._SpectralNorm) and module.training


def forward_pre_hooks(module: nn.Module) -> dict[int, Any]:
    """The module's own table of these hooks, which may be edited."""
    return module._forward_pre_hooks


@contextmanager
def global_pre_hook(hook: Callable[[nn.Module, Any], None]) -> Iterator[None]:
    """Call `hook` before every module. Its key in torch's table is always the same, because
    compiled code that has seen another key would be compiled again."""
    hooks: Any = _module._global_forward_pre_hooks
    hooks[-1] = hook
    try:
        yield
    finally:
        del hooks[-1]


# Autograd


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


def retains_graph() -> bool:
    """Whether the running backward pass was called with `retain_graph`."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def pack_hook() -> Any:
    """The innermost of `saved_tensors_hooks`' packing functions, or `None`."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    return None if hooks is None else hooks[0]


def is_checkpointing() -> bool:
    """Whether this code runs under a non-reentrant `checkpoint`, or in its recomputation."""
    return getattr(pack_hook(), "__module__", "") == "torch.utils.checkpoint"


def checkpoint_frame() -> Any:
    """The record of the non-reentrant `checkpoint` call that is running, or `None`. Its
    `recompute_fn` is what the backward pass calls to get the activations back."""
    if not is_checkpointing():
        return None
    held = (cell.cell_contents for cell in inspect.unwrap(pack_hook()).__closure__ or ())
    return next((item for item in held if hasattr(item, "recompute_fn")), None)


def forward_mode(enabled: bool) -> AbstractContextManager[Any]:
    """Switch forward-mode differentiation, as `set_grad_enabled` does reverse mode."""
    return forward_ad._set_fwd_grad_enabled(enabled)


def is_mapped(v: Tensor) -> bool:
    """Whether `v` may hide a stack of gradients, by `is_grads_batched=True` or by `vmap`."""
    return _functorch.is_legacy_batchedtensor(v) or in_torch_func()


def map_batched_gradient(function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor | None:
    """If `v` comes from `is_grads_batched=True`, apply `function` to the stack that it hides."""
    if not _functorch.is_legacy_batchedtensor(v):
        return None
    # A GPU's backward thread doesn't know the level of the caller's vmap, so it is read from `v`.
    # Asked for a level that `v` lacks, torch gives a stack of the size that we name: zero.
    for level in itertools.count(1):
        stack = torch._remove_batch_dim(v, level, 0, 0)
        if len(stack) or not _functorch.is_legacy_batchedtensor(stack):
            break
    return torch._add_batch_dim(function(stack), 0, level)


# torch.func


def in_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


def in_transform() -> bool:
    """Whether a `torch.func` transform or a forward-mode `dual_level` is active."""
    return in_torch_func() or forward_ad._current_level >= 0


def transforms() -> list[tuple[str, int, int]]:
    """The active transforms, outermost first: the kind (`Vmap`, `Grad`, `Jvp` or `Functionalize`),
    the level and, for a vmap, its size."""
    found = []
    for interpreter in _functorch.get_interpreter_stack() or ():
        kind = interpreter.key().name
        size = _functorch.CVmapInterpreterPtr(interpreter).batchSize() if kind == "Vmap" else 1
        found.append((kind, interpreter.level(), size))
    return found


def in_dual_level() -> bool:
    return forward_ad._current_level >= 0


def wrap_for_vmap(tensor: Tensor, level: int) -> Tensor:
    """Hide axis 0 of `tensor` as the axis that the vmap at `level` maps."""
    return _functorch._add_batch_dim(tensor, 0, level)


def unwrap(tensor: Tensor, kind: str, level: int, size: int) -> Tensor:
    """Take off the wrapper of one of `transforms`. A vmap's axis becomes axis 0."""
    if kind == "Vmap":
        return _functorch._remove_batch_dim(tensor, level, size, 0)
    if _functorch.maybe_get_level(tensor) == level:
        return _functorch._unwrap_for_grad(tensor, level)
    return _functorch.unwrap_if_dead(tensor)


def unwrap_all(tensor: Tensor) -> Tensor:
    """The plain tensor under all wrappers, with the mapped axes in any order."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


@contextmanager
def outside_transforms() -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Suspend all transforms, and yield a context that brings them back for a while."""
    kinds = [kind for kind, _, _ in transforms()]
    layers = [_functorch.pop_dynamic_layer_stack() for _ in kinds][::-1]

    @contextmanager
    def inside() -> Iterator[None]:
        with ExitStack() as stack:
            for kind, layer in zip(kinds, layers):
                if kind == "Grad":
                    # A transform that began under no_grad would keep ordinary autograd off too, so
                    # it is replaced.
                    _functorch._grad_increment_nesting()
                    stack.callback(_functorch._grad_decrement_nesting)
                else:
                    _functorch.push_dynamic_layer_stack(layer)
                    stack.callback(_functorch.pop_dynamic_layer_stack)
            yield

    try:
        yield inside
    finally:
        for layer in layers:
            _functorch.push_dynamic_layer_stack(layer)


# torch.compile


def is_compiled(function: Any) -> bool:
    """Whether `torch.compile` made this function or module, or its `compile` was called."""
    attributes = getattr(function, "__dict__", {})
    return "_torchdynamo_orig_callable" in attributes or (
        attributes.get("_compiled_call_impl") is not None or "dynamo_ctx" in attributes
    )


def never_compile(function: Any) -> Any:
    """Have `function`, and all that it calls, run as plain Python when compiled code calls it.
    Unlike `torch.compiler.disable`, this doesn't import the compiler."""
    skip = eval_frame._FrameAction.SKIP
    eval_frame.set_code_exec_strategy(function.__code__, eval_frame._FrameExecStrategy(skip, skip))
    return function


def _run_while_tracing(function: Any) -> Any:
    """`torch.compiler.assume_constant_result`, without importing the compiler."""
    function._dynamo_marked_constant = True
    return function


@_run_while_tracing
def swap_fast_attention(enabled: bool) -> bool:
    """Switch the fast path of torch's transformer layers, and return how it was."""
    before = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(enabled)
    return before


@_run_while_tracing
def _wants_one_graph() -> bool:
    from torch._dynamo.symbolic_convert import InstructionTranslator

    tracer = InstructionTranslator.current_tx()
    return bool(tracer.one_graph or tracer.export or tracer.error_on_graph_break)


@_run_while_tracing
def is_exporting() -> bool:
    """When torch 2.9 traces the public function, it answers yes for `torch.compile` too."""
    return torch.compiler.is_exporting()


def may_break_graph() -> bool:
    """Whether `torch.compile` is tracing this code, without `fullgraph=True`."""
    return torch.compiler.is_dynamo_compiling() and not _wants_one_graph()


def with_callers_compiler(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function(compile, *args)` as plain Python from code under `torch.compile`.
    `compile(step)` is `step` compiled with the backend and options of that `torch.compile`."""
    callback = eval_frame.set_eval_frame(None)

    def compile(step: Callable[..., Any]) -> Callable[..., Any]:
        def compiled(*args: Any) -> Any:
            before = eval_frame.set_eval_frame(callback)
            try:
                return step(*args)
            finally:
                eval_frame.set_eval_frame(before)

        return compiled

    try:
        return function(compile, *args)
    finally:
        eval_frame.set_eval_frame(callback)


# The compiler skips this frame but stays active, so that its settings can be read here.
eval_frame.set_code_exec_strategy(
    with_callers_compiler.__code__,
    eval_frame._FrameExecStrategy(eval_frame._FrameAction.SKIP, eval_frame._FrameAction.DEFAULT),
)
with_callers_compiler._torchdynamo_disable = True  # type: ignore[attr-defined]


@contextmanager
def compiler_settings() -> Iterator[None]:
    """Make code that is compiled now draw the random numbers that eager code does, and let its
    backward pass run more than once."""
    if "torch._dynamo" not in sys.modules:
        yield
        return
    # Set by hand, since config.patch defines a class each time, which takes as long as a step.
    import torch._inductor.config

    inductor, autograd = torch._inductor.config, torch._functorch.config
    random, donated = inductor.fallback_random, autograd.donated_buffer
    inductor.fallback_random, autograd.donated_buffer = True, False
    try:
        yield
    finally:
        # Only what was changed here is put back, in case another thread is doing the same.
        if not random:
            inductor.fallback_random = False
        if donated:
            autograd.donated_buffer = True


# torch.distributed


def collective_counts() -> dict[Any, int]:
    """For each process group, how many collectives this rank has made in it."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return {}
    counts = {}
    groups: list[Any] = list(torch.distributed.distributed_c10d._world.pg_map)
    for group in groups:
        try:
            counts[group] = group._get_sequence_number_for_group()
        except RuntimeError:  # only some backends count, NCCL and Gloo among them
            continue
    return counts


def sharding_groups(module: nn.Module) -> list[Any]:
    """The process groups over which FSDP shards this module, if it does."""
    if "torch.distributed.fsdp" not in sys.modules:
        return []
    from torch.distributed import fsdp

    if isinstance(module, fsdp.FullyShardedDataParallel):
        return [module.process_group]
    if not isinstance(module, fsdp.FSDPModule):
        return []
    meshes = (getattr(parameter, "device_mesh", None) for parameter in module.parameters())
    mesh = next((mesh for mesh in meshes if mesh is not None), None)
    return [torch.distributed.group.WORLD] if mesh is None else mesh.get_all_groups()
