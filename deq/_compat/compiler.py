"""`torch.compile`. Nothing here imports the compiler unless the caller has."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch

from deq._compat.lookup import find

_set_eval_frame, _set_strategy, _Strategy, _Action = _FRAME_TOOLS = [
    find(f"torch._C._dynamo.eval_frame.{name}")
    for name in ("set_eval_frame", "set_code_exec_strategy", "_FrameExecStrategy", "_FrameAction")
]
_STEERS_FRAMES = None not in _FRAME_TOOLS
"""If not, `torch.compile` traces the whole solve, as it does with `fullgraph=True`."""


def is_compiled(function: Any) -> bool:
    """Whether `torch.compile` made this function or module, or its `compile` was called."""
    attributes = getattr(function, "__dict__", {})
    return "_torchdynamo_orig_callable" in attributes or (
        attributes.get("_compiled_call_impl") is not None or "dynamo_ctx" in attributes
    )


def never_compile(function: Any) -> Any:
    """Have `function`, and all that it calls, run as plain Python when compiled code calls it.
    Unlike `torch.compiler.disable`, this doesn't import the compiler."""
    if _STEERS_FRAMES:
        _set_strategy(function.__code__, _Strategy(_Action.SKIP, _Action.SKIP))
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
    current = find("torch._dynamo.symbolic_convert.InstructionTranslator.current_tx")
    tracer = current and current()
    # What can't be read counts as a yes, since one graph serves every caller.
    return any(
        getattr(tracer, name, True) for name in ("one_graph", "export", "error_on_graph_break")
    )


@_run_while_tracing
def is_exporting() -> bool:
    """When torch 2.9 traces the public function, it answers yes for `torch.compile` too."""
    return torch.compiler.is_exporting()


def may_break_graph() -> bool:
    """Whether `torch.compile` is tracing this code, without `fullgraph=True`."""
    return torch.compiler.is_dynamo_compiling() and _STEERS_FRAMES and not _wants_one_graph()


def with_callers_compiler(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function(compile, *args)` as plain Python from code under `torch.compile`.
    `compile(step)` is `step` compiled with the backend and options of that `torch.compile`."""
    callback = _set_eval_frame(None)

    def compile(step: Callable[..., Any]) -> Callable[..., Any]:
        def compiled(*args: Any) -> Any:
            before = _set_eval_frame(callback)
            try:
                return step(*args)
            finally:
                _set_eval_frame(before)

        return compiled

    try:
        return function(compile, *args)
    finally:
        _set_eval_frame(callback)


if _STEERS_FRAMES:  # The compiler skips that frame but stays active, so that it can be read there.
    _set_strategy(with_callers_compiler.__code__, _Strategy(_Action.SKIP, _Action.DEFAULT))
with_callers_compiler._torchdynamo_disable = True  # type: ignore[attr-defined]


def is_compiler_loaded() -> bool:
    """If it isn't, nothing has been compiled."""
    return "torch._dynamo" in sys.modules


def eager_code() -> AbstractContextManager[Any]:
    """Run compiled code as plain Python, so that a rare call compiles nothing."""
    return torch.compiler.set_stance("force_eager") if is_compiler_loaded() else nullcontext()


def compiler_settings() -> AbstractContextManager[None]:
    """Make code that is compiled now draw the random numbers that eager code does, and let its
    backward pass run more than once."""
    return _settings() if is_compiler_loaded() else nullcontext()


@cache
def _wanted_settings() -> list[tuple[Any, str, bool]]:
    wanted = [
        ("torch._inductor.config", "fallback_random", True),
        ("torch._functorch.config", "donated_buffer", False),
    ]
    return [(find(at), name, on) for at, name, on in wanted if find(f"{at}.{name}") is not None]


@contextmanager
def _settings() -> Iterator[None]:
    # Set by hand, since config.patch defines a class each time, which takes as long as a step.
    # Only what was changed here is put back, in case another thread is doing the same.
    changed = [each for each in _wanted_settings() if getattr(each[0], each[1]) != each[2]]
    for config, name, value in changed:
        setattr(config, name, value)
    try:
        yield
    finally:
        for config, name, value in changed:
            setattr(config, name, not value)
