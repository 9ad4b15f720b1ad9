"""MDEQ under CUDA's autocast, as far as fake tensors and the CPU can show it."""

import copy

import pytest
import torch

from benchmarks.activations import fake_cuda, fake_model, saved_bytes
from deq.models import MDEQ, MDEQConfig
from tests.problems import relative_error

CONFIG = MDEQConfig(channels=(8, 8, 8), head_channels=(2, 2, 2), groups=2, dropout=0.2)
halves = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
needs_fake_cuda = pytest.mark.skipif(
    not torch.cuda.is_available() and torch.__version__ < "2.14",
    reason="fake CUDA tensors may need a driver in an older torch",
)


@needs_fake_cuda
@pytest.mark.parametrize("solve", [False, True], ids=["cell", "solve"])
@pytest.mark.slow
def test_mixed_precision_halves_what_is_saved(solve):
    full = saved_bytes(CONFIG, 16, torch.float32, solve)
    assert full > 0
    for dtype in (torch.bfloat16, torch.float16):
        assert saved_bytes(CONFIG, 16, dtype, solve) < 0.51 * full


@needs_fake_cuda
@halves
@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_cell_returns_half_precision(dtype, compiled):
    with fake_cuda(dtype):
        model = fake_model(CONFIG)
        injection = model.inject(torch.empty(2, 3, 9, 7, device="cuda"))
        assert torch.nn.functional.group_norm(injection, 2).dtype == torch.float32
        cell = model.deq.cell
        if compiled:
            cell = torch.compile(cell, fullgraph=True, backend="eager")
        assert {z.dtype for z in cell(model.initial_state(injection), injection)} == {dtype}


@halves
@pytest.mark.parametrize(
    ("device", "compiled"),
    [
        ("cpu", False),
        pytest.param("cpu", True, marks=pytest.mark.slow),
        pytest.param("cuda", False, marks=pytest.mark.cuda),
    ],
)
def test_the_half_precision_path_has_the_right_values_and_gradients(
    dtype, device, compiled, monkeypatch
):
    if device == "cpu":  # Fake tensors have no values, so the CPU takes the GPU's path.
        monkeypatch.setattr("deq.models.cell._autocast_widens", lambda x: x.element_size() == 2)
    model = MDEQ(CONFIG).eval().to(device)
    injection = model.inject(torch.randn(4, 3, 9, 7, device=device)).detach()
    z = [torch.randn_like(scale) for scale in model.initial_state(injection)]
    target = torch.randn(sum(scale.numel() for scale in z), device=device)

    def results(cell, kind):
        call = cell
        if compiled and kind == dtype:
            call = torch.compile(cell, fullgraph=True, backend="aot_eager")
        with torch.autocast(device, dtype, enabled=kind == dtype):
            scales = call([scale.to(kind) for scale in z], injection.to(kind))
        value = torch.cat([scale.flatten() for scale in scales])
        (value * target).sum().backward()
        norms = [module for module in cell.modules() if isinstance(module, torch.nn.GroupNorm)]
        return value.detach(), torch.cat([p.grad for norm in norms for p in norm.parameters()])

    exact = results(copy.deepcopy(model.deq.cell).double(), torch.float64)
    value, gradient = results(model.deq.cell, dtype)
    assert (value.dtype, gradient.dtype) == (dtype, torch.float32)
    assert relative_error(value.double(), exact[0]) < 4 * torch.finfo(dtype).eps
    # Rounding flips a few ReLUs, so the gradient's error goes as the root of the value's.
    assert relative_error(gradient.double(), exact[1]) < 3 * torch.finfo(dtype).eps ** 0.5


@pytest.mark.cuda
@pytest.mark.parametrize("backward", ["Phantom(steps=2)", "SHINE(recompute=True)", "Implicit"])
def test_weights_are_cast_once_for_a_solve_with_the_same_gradient(simulated, monkeypatch, backward):
    config = MDEQConfig(channels=(8, 8, 8), head_channels=(2, 2, 2), channels_last=None)
    model = MDEQ(config, solver="Broyden(max_steps=6, tol=0)", backward=backward).cuda()
    model.deq.cell.blocks[0].norm1.bias.requires_grad_(False)
    images = torch.randn(4, 3, 8, 8, device="cuda")

    def step():
        model.zero_grad()
        with simulated.counting() as counts, torch.autocast("cuda", torch.bfloat16):
            loss = model(images).float().square().sum()
        loss.backward()
        gradients = {name: p.grad for name, p in model.named_parameters() if p.requires_grad}
        return loss, torch.cat([each.flatten() for each in gradients.values()]), counts

    loss, gradient, once = step()
    assert all(
        isinstance(m.weight, torch.nn.Parameter)
        for m in model.deq.cell.modules()
        if isinstance(m, torch.nn.GroupNorm)
    )
    monkeypatch.setattr(type(model.deq.cell), "lowered_parameters", lambda _: [])
    expected_loss, expected, each_call = step()
    assert loss == expected_loss and (gradient - expected).norm() < 0.02 * expected.norm()
    assert 3 * once["kernel", "_to_copy"] < each_call["kernel", "_to_copy"]
    assert not once["kernel", "layout copy"]
