"""A release of torch, Lightning or timm that renames a private name costs one feature at most."""

import importlib
import pkgutil
import warnings
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import deq
from deq import _compat
from deq._compat import lookup
from tests.problems import Contraction, inputs, iterated, square_loss

MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.iter_modules(_compat.__path__, "deq._compat.")
    if not module.name.endswith("lookup")
]


@contextmanager
def looked_up_by(find):
    """Run the modules of `_compat` again, in place, with another `find`."""
    before = [dict(vars(module)) for module in MODULES]
    try:
        with patch.object(lookup, "find", find):
            for module in MODULES:
                importlib.reload(module)
            yield
    finally:
        for module, contents in zip(MODULES, before):
            vars(module).update(contents)


def without(name):
    """torch itself needs its names, so one is hidden from the package alone."""
    find = lookup.find
    return looked_up_by(lambda path, other=None: other if path == name else find(path, other))


def private_names():
    names, find = [], lookup.find
    with looked_up_by(lambda path, other=None: names.append(path) or find(path, other)):
        return sorted(names)


def test_torch_has_every_name_today_and_a_missing_one_is_told_from_it():
    names = private_names()
    assert len(names) > 25 and None not in map(lookup.find, names)
    for name in names:
        assert lookup.find(f"{name}_renamed", "other") == "other"
    assert lookup.find("torch._renamed.module.name", "other") == "other"


def gradient(solve, x):
    return torch.autograd.grad(square_loss(solve(x)), x)[0]


PLAIN = {
    "gradient": gradient,
    "checkpoint": lambda f, x: gradient(lambda x: checkpoint(f, x, use_reentrant=False), x),
    "second derivative": lambda f, x: torch.autograd.functional.hvp(lambda x: f(x).sum(), x, x)[1],
    "inference": lambda f, x: torch.inference_mode()(f)(x),
}
FEATURES = {
    "vmap of grad": lambda f, x: torch.vmap(torch.func.grad(lambda x: f(x).sum()))(x[None]),
    "jacfwd": lambda f, x: torch.func.jacfwd(f)(x),
    "vectorised": lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
}


@pytest.mark.parametrize("name", private_names())
def test_without_a_name_of_torch_every_result_is_right_or_refused(name):
    cell, x = Contraction(3, 0.3), inputs(2, 3)

    def written(z, x):
        return cell(z.mul_(1), x)

    def unrolled(x):
        return iterated(cell, 0 * x, x, steps=20)

    with without(name), warnings.catch_warnings(action="error", category=RuntimeWarning):
        for use in PLAIN.values():
            for f in (cell, written):
                assert_close(use(deq.DEQ(f), x), use(unrolled, x))
        norm = nn.BatchNorm1d(3).double()
        deq.DEQ(lambda z, x: norm(z + x) / 4, backward=deq.SHINE(recompute=True))(
            x
        ).sum().backward()
        assert norm.num_batches_tracked == 1
        for feature, use in FEATURES.items():
            try:
                found = use(deq.DEQ(cell), x)
            except NotImplementedError as error:
                assert name in str(error)
            except RuntimeError:  # Without this name, a batched gradient can't even be recognised.
                assert (feature, name[-23:]) == ("vectorised", "is_legacy_batchedtensor")
            else:
                assert_close(found, use(unrolled, x))
        assert not torch._C._are_functorch_transforms_active()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *(name for name in private_names() if "eval_frame" in name),
        "torch._dynamo.symbolic_convert.InstructionTranslator.current_tx",
        "torch._inductor.config.fallback_random",
        "torch._functorch.config.donated_buffer",
    ],
)
def test_without_a_name_of_the_compiler_a_layer_still_compiles(name):
    layer, x = deq.DEQ(Contraction(), deq.Picard(max_steps=3, tol=0), deq.JacobianFree()), inputs()
    torch.compiler.reset()
    with without(name):
        assert_close(gradient(torch.compile(layer, backend="aot_eager"), x), gradient(layer, x))
    torch.compiler.reset()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "torch.distributed.distributed_c10d._world.pg_map",
        "torch.distributed.ProcessGroup._get_sequence_number_for_group",
    ],
)
def test_without_the_counts_of_collectives_the_user_is_told(name, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        with without(name), pytest.warns(RuntimeWarning, match="which collectives"):
            assert deq.DEQ(Contraction()).solve(inputs()).converged.all()
    finally:
        torch.distributed.destroy_process_group()
