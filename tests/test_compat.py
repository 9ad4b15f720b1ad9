"""Each private torch call still does what the package relies on."""

import ast
import functools
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import deq
from deq import _compat


def private_reads(source, own=()):
    """The private names that code imports, or reads from anything but its own objects."""
    tree, found = ast.parse(source), []
    nodes = list(ast.walk(tree))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stores = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    for node in stores:  # What a module assigns on `self`, or in a class, is its own.
        if isinstance(node, ast.Name) or getattr(getattr(node, "value", 0), "id", 0) == "self":
            defined.add(getattr(node, "id", None) or getattr(node, "attr", None))
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("self", "cls"):
            found += [node.attr] * (
                node.attr not in defined and not isinstance(node.value, ast.Call)
            )
        elif isinstance(node, ast.ImportFrom) and not node.module.startswith("deq"):
            found += [*node.module.split("."), *(alias.name for alias in node.names)]
        elif isinstance(node, ast.Import):
            found += [part for alias in node.names for part in alias.name.split(".")]
    return {name for name in found if re.match("_[a-zA-Z]", name)} - set(own)


@pytest.mark.parametrize(
    "source",
    ["torch._C.f()", "x._version", "from torch._C import f", "import torch._dynamo", "a.b._c = 1"],
)
def test_the_search_for_private_names_finds_each_form(source):
    assert private_reads(source)


def test_no_other_module_reads_a_private_name_of_torch_or_of_another_module():
    # These are documented: those of a named tuple, of `os` and of `sys`.
    documented = ("_replace", "_fields", "_exit", "_getframe", "_option_string_actions")
    root = Path(deq.__file__).parent
    paths = [path for path in root.rglob("*.py") if path.parent.name != "_compat"]
    found = {str(p.relative_to(root)): private_reads(p.read_text(), documented) for p in paths}
    assert {name: names for name, names in found.items() if names} == {}


def test_tensors_and_modules():
    x, module, seen = torch.ones(1), nn.BatchNorm1d(1).eval(), []
    before = _compat.version(x)
    assert _compat.version(x.add_(1)) > before
    _compat.copy_all([x], [torch.full((1,), 5.0)])
    assert x == 5
    with pytest.raises(RuntimeError, match="because"):
        _compat.assert_on_device(x < 0, "because")
    assert isinstance(module, _compat.BatchNorm)
    assert isinstance(nn.InstanceNorm1d(1), _compat.NormBase)
    remove = _compat.global_pre_hook(lambda module, _: seen.append(module))
    module(x[None])
    remove()
    module(x[None])
    assert seen == [module]
    normed = nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2))
    assert sum(map(_compat.is_iterating_spectral_norm, normed.modules())) == 1
    module.register_forward_pre_hook(print)
    assert list(_compat.forward_pre_hooks(module).values()) == [print]
    with FlopCounterMode(display=False):
        assert _compat.is_intercepted()
    assert not _compat.is_intercepted()


@pytest.mark.parametrize("retain", [False, True])
def test_the_state_of_a_backward_pass(retain):
    y, seen = 2 * torch.ones((), requires_grad=True), []
    y.register_hook(lambda _: seen.append((_compat.in_backward_pass(), _compat.retains_graph())))
    y.backward(retain_graph=retain)
    assert seen == [(True, retain)] and not _compat.in_backward_pass()


def test_a_checkpoints_recomputation_can_be_wrapped():
    calls = []

    def block(x):
        assert _compat.is_checkpointing() and _compat.may_have_saved_tensor_hooks()
        if not _compat.in_backward_pass():
            frame = _compat.checkpoint_frame()
            original = frame.recompute_fn
            frame.recompute_fn = lambda *args: calls.append(1) or original(*args)
        return x.sin()

    checkpoint(block, torch.ones((), requires_grad=True), use_reentrant=False).backward()
    assert calls == [1] and _compat.checkpoint_frame() is None
    assert not _compat.may_have_saved_tensor_hooks()


def test_batched_gradients():
    x = torch.ones(2, requires_grad=True)
    y = 1 * x
    y.register_hook(functools.partial(_compat.map_batched_gradient, lambda stack: stack.flip(0)))
    (found,) = torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert_close(found, torch.eye(2).flip(0))
    assert not _compat.is_batched_gradient(x)


def test_batched_gradients_on_another_thread():
    """A GPU's backward pass runs on one, which doesn't inherit the level of the vmap."""
    x = torch.ones(2, requires_grad=True)
    y = 1 * x

    def flip(v):
        assert _compat.is_batched_gradient(v)
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_compat.map_batched_gradient, lambda s: s.flip(0), v).result()

    y.register_hook(flip)
    (found,) = torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert_close(found, torch.eye(2).flip(0))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_forward_mode():
    with forward_ad.dual_level():
        x = forward_ad.make_dual(torch.ones(1), torch.ones(1))
        assert _compat.in_transform() and _compat.in_dual_level() and not _compat.in_torch_func()
        with _compat.forward_mode(False):
            y = 2 * x
        assert forward_ad.unpack_dual(y).tangent is None
    assert not _compat.in_transform()


def test_leaving_and_entering_transforms():
    stack = torch.arange(6.0).reshape(2, 3)

    def f(column):
        transforms = _compat.active_transforms()
        assert transforms == [("Vmap", 1, 3), ("Grad", 2, 1)]
        with _compat.outside_transforms() as inside:
            assert not _compat.in_torch_func() and _compat.unwrap_all(column).equal(stack)
            leaf = torch.ones(3, 2, requires_grad=True)
            wrapped = _compat.wrap_for_vmap(leaf, 1)
            with inside():
                product = wrapped * column
            for transform in reversed(transforms):
                product = _compat.unwrap(product, *transform)
            assert_close(torch.autograd.grad(product.sum(), leaf)[0], stack.T)
        return column.square().sum()

    with torch.no_grad():
        assert_close(torch.vmap(torch.func.grad(f), 1)(stack), 2 * stack.T)


@pytest.mark.slow
def test_the_compiler():
    torch.compiler.reset()
    graphs = []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph

    @_compat.never_compile
    def hidden(x):
        return x.cos()

    def driver(compile, x):
        return compile(lambda x: x.sin())(x.tan()), compile(hidden)(x)

    def f(x):
        return _compat.with_callers_compiler(driver, x) if _compat.may_break_graph() else None

    x = torch.ones(1)
    assert_close(torch.compile(f, backend=backend)(x), (x.tan().sin(), x.cos()))
    assert len(graphs) == 1 and "sin" in graphs[0] and "tan" not in graphs[0]
    torch.compiler.reset()
    assert torch.compile(lambda x: (x + 1, f(x)), backend=backend, fullgraph=True)(x)[1] is None

    module = nn.ReLU()
    assert not _compat.is_compiled(module) and not _compat.is_compiled(f)
    assert _compat.is_compiled(torch.compile(f)) and _compat.is_compiled(torch.compile(module))
    module.compile()
    assert _compat.is_compiled(module)
    with _compat.compiler_settings():
        assert torch._inductor.config.fallback_random and not torch._functorch.config.donated_buffer
    assert not torch._inductor.config.fallback_random and torch._functorch.config.donated_buffer


@pytest.mark.slow
def test_collectives_and_sharding(tmp_path, monkeypatch):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert _compat.collective_counts() == {}
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        world, before = torch.distributed.group.WORLD, _compat.collective_counts()
        torch.distributed.all_reduce(torch.ones(1))
        assert _compat.collective_counts()[world] == before[world] + 1
        module = nn.Linear(2, 2)
        assert _compat.sharding_groups(module) == []
        fully_shard(module, mesh=init_device_mesh("cpu", (1,)))
        assert [group.size() for group in _compat.sharding_groups(module)] == [1]
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_exporting_is_told_from_compiling():
    class Tell(nn.Module):
        def forward(self, x):
            return x + _compat.is_exporting()

    x = torch.zeros(1)
    assert torch.compile(Tell(), fullgraph=True, backend="eager")(x) == 0
    assert torch.export.export(Tell(), (x,), strict=True).module()(x) == 1
