"""Switch the simulated GPU on, for the rest of this process, and count what it does."""

import atexit
import collections
import contextlib
import ctypes
import os
import sys
import time
import types
import warnings

import torch

from tests.simulated import graphs, library

CAPABILITIES = {"v100": (7, 0), "a100": (8, 0)}
KINDS = ("kernel", "wait", "async copy")

properties = None
"""What torch is told about the device, once it is installed. A test may change `total_memory`."""
has_compiler = False
"""Whether the kernels that torch compiles on first use can run, as on a node with gcc."""

_LISTENER = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int)
_counters = []
_kept = []  # Registrations end when they are freed.


def install(model):
    """Make `cuda:0` a V100 or an A100. Call it before anything has asked torch about GPUs."""
    global properties
    if reason := library.why_unavailable():
        raise RuntimeError(reason)
    major, minor = CAPABILITIES[model]
    properties = types.SimpleNamespace(
        name=f"Simulated {model.upper()}",
        major=major,
        minor=minor,
        total_memory=2**34,
        L2_cache_size=2**22,
    )
    torch.ops.load_library(library.build())
    generator, triton = torch.Generator(), torch.backends.python_native.triton
    # torch's own choice between a prebuilt kernel and Triton goes on top of ours.
    with warnings.catch_warnings(action="ignore"), _silenced_stderr(), triton.disabled():
        torch.ops.simulated.install(generator, major >= 8)
        _replace_composites()
    kernels = types.SimpleNamespace(bmm_outer_product=_outer_product, __file__=__file__)
    sys.modules["torch._native.ops.bmm_outer_product.triton_kernels"] = kernels
    _replace_driver(generator)
    # Autograd's thread aborts the process if it is still freeing tensors when Python shuts down.
    atexit.register(time.sleep, 0.2)


@contextlib.contextmanager
def counting():
    """Yield a `Counter` of the device's work in this block, by one of `KINDS` and by name."""
    set_listener = ctypes.CDLL(library.build()).set_listener
    _counters.append(counter := collections.Counter())
    set_listener(_listener)
    try:
        yield counter
    finally:
        _counters.pop()
        if not _counters:
            set_listener(_LISTENER())


def waits(counter):
    """How often the host has waited for the device."""
    return sum(count for (kind, _), count in counter.items() if kind == "wait")


def _count(kind, name):
    if kind == "wait":
        graphs.refuse_in_capture(f"waiting for a {name}")
    for counter in _counters:
        counter[kind, name] += 1


_listener = _LISTENER(lambda name, kind: _count(KINDS[kind], name.decode()))


def _outer_product(a, b):
    if not has_compiler:
        raise RuntimeError(f"Failed to find C compiler, for a bmm of {a.shape} and {b.shape}")
    return a * b


@contextlib.contextmanager
def _silenced_stderr():
    """torch's C++ warns there that kernels are being replaced."""
    usual = os.dup(2)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(usual, 2)
        os.close(usual)


def _replace_composites():
    """These operators would draw from the CPU's generator, or ask the driver for a kernel."""

    def dropout(x, p, train):
        mask = torch.empty_like(x).bernoulli_(1 - p).bool()
        return x * mask * (1 / (1 - p)), mask

    def attention(query, key, value, attn_mask=None, *args, **keywords):
        if attn_mask is not None and attn_mask.dtype == torch.bool:
            attn_mask = query.new_zeros(attn_mask.shape).masked_fill(~attn_mask, -torch.inf)
        plain = torch.ops.aten._scaled_dot_product_attention_math
        return plain(query, key, value, attn_mask, *args, **keywords)[0]

    _kept.append(operators := torch.library.Library("aten", "IMPL"))
    operators.impl("native_dropout", dropout, "CUDA")
    for key in ("AutogradCUDA", "CUDA"):
        operators.impl("scaled_dot_product_attention", attention, key)
    torch.backends.cudnn.enabled = False  # BatchNorm would call it directly.


class _Event:
    def __init__(self, *args, **keywords):
        self._time = None

    def record(self, stream=None):
        self._time = time.perf_counter()

    def query(self):
        return True

    def synchronize(self):
        _count("wait", "event")

    def elapsed_time(self, end):
        return 1e3 * (end._time - self._time)


class _Stream:
    device, cuda_stream = torch.device("cuda", 0), 0

    def __init__(self, *args, **keywords):
        pass

    def wait_stream(self, other):
        pass

    def synchronize(self):
        _count("wait", "stream")


def _copy_storage(storage, device=None, non_blocking=False):
    """torch's own would allocate through the driver."""
    like = torch.empty(storage.nbytes(), dtype=torch.uint8, device=device or storage.device)
    return like.untyped_storage().copy_(storage)


def _outside_capture(function):
    def checked(*args, **keywords):
        graphs.refuse_in_capture(function.__name__)
        return function(*args, **keywords)

    return checked


def _replace_driver(generator):
    """Answer what `torch.cuda` would ask the driver."""
    memory = torch.ops.simulated
    answers = {
        "is_available": True,
        "device_count": 1,
        "get_device_name": properties.name,
        "get_device_properties": properties,
        "get_device_capability": (properties.major, properties.minor),
        "get_arch_list": ["sm_70", "sm_80"],
        **dict.fromkeys(["current_device", "_exchange_device", "_maybe_exchange_device"], 0),
        **dict.fromkeys(["current_stream", "default_stream"], _Stream()),
        **dict.fromkeys(["init", "_lazy_init", "set_device", "set_stream", "empty_cache"]),
    }
    functions = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    functions |= {
        "Event": _Event,
        "Stream": _Stream,
        "stream": lambda _: contextlib.nullcontext(),
        "CUDAGraph": graphs.CUDAGraph,
        "graph_pool_handle": graphs.pool_handle,
        "is_current_stream_capturing": graphs.is_capturing,
        "get_rng_state": _outside_capture(torch.cuda.get_rng_state),
        "set_rng_state": _outside_capture(torch.cuda.set_rng_state),
        "synchronize": lambda *_: _count("wait", "synchronize"),
        "max_memory_allocated": lambda *_: memory.peak_bytes(),
        "reset_peak_memory_stats": lambda *_: memory.reset_peak(),
        "set_per_process_memory_fraction": lambda share, *_: memory.limit_bytes(
            int(share * properties.total_memory)
        ),
    }
    for name, function in functions.items():
        setattr(torch.cuda, name, function)
        for module in (torch.cuda.random, torch.cuda.graphs):
            if hasattr(module, name):
                setattr(module, name, function)
    graphs.CUDAGraph.on_replay = staticmethod(lambda: _count("kernel", "graph"))
    torch.cuda._initialized, torch.cuda.default_generators = True, (generator,)
    torch.cuda._queued_calls.clear()
    torch._C._cuda_clearCublasWorkspaces = lambda: None
    torch._C._cuda_isCurrentStreamCapturing = graphs.is_capturing
    torch._C._host_emptyCache = lambda: None
    torch.accelerator.is_available = lambda: True
    torch.accelerator.current_device_index = lambda: 0
    torch.accelerator.set_device_index = lambda index: None
    torch.accelerator.device_index = lambda index: contextlib.nullcontext()
    torch.Tensor.pin_memory = lambda tensor, *_: tensor
    torch.UntypedStorage.clone = torch.UntypedStorage.to = _copy_storage
