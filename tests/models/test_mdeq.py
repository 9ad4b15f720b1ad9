import copy
import dataclasses
import pickle

import pytest
import timm
import torch
from torch.testing import assert_close

import deq
from deq.models import MDEQ, MDEQConfig
from tests.problems import iterated, relative_error

SMALL = MDEQConfig(
    channels=(4, 8, 8), head_channels=(2, 2, 2), final_channels=8, groups=2, dropout=0.2
)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("cifar10_tiny", 158_986),
        ("cifar10_large", 11_098_398),
        ("imagenet_small", 16_808_936),
        ("imagenet_xl", 90_463_280),
    ],
)
def test_published_parameter_counts(name, count):
    with torch.device("meta"):
        model = timm.create_model(f"mdeq_{name}")
    assert sum(parameter.numel() for parameter in model.parameters()) == count


@pytest.mark.parametrize("size", [(1, 1), (8, 1), (1, 8)])
def test_strided_convolutions_have_right_gradients_in_bf16_on_the_thinnest_maps(size):
    model = MDEQ(dataclasses.replace(SMALL, channels=(64, 64, 64), downsamples=1))
    strided = [layer for layer in model.modules() if getattr(layer, "stride", None) == (2, 2)]
    assert len(strided) == 7
    for layer in 5 * strided:  # torch's fault depends on what its memory held before.
        x = torch.randn(4, layer.in_channels, *size)
        exact = torch.nn.functional.conv2d(x, layer.weight, layer.bias, stride=2, padding=1)
        with torch.autocast("cpu", torch.bfloat16):
            found = layer(x)
        slopes = (torch.autograd.grad(y.square().sum(), layer.weight)[0] for y in (found, exact))
        assert found.shape == exact.shape and relative_error(*slopes) < 0.05


def test_the_shortcut_at_zero_changes_neither_value_nor_gradient():
    model, images = MDEQ(SMALL).double(), torch.randn(3, 3, 9, 7, dtype=torch.float64)
    for parameter in model.deq.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)

    def plain(injection):
        def cell(z):
            torch.manual_seed(1)
            return model.deq.cell(z, injection)

        return iterated(cell, model.initial_state(injection), steps=3)

    results = []
    for unroll in (lambda injection: model.unroll(injection, 3), plain):
        torch.manual_seed(1)
        logits = model.classify(unroll(model.inject(images)))
        results.append((logits, torch.autograd.grad(logits.square().sum(), model.parameters())))
    assert_close(*results)


@pytest.mark.parametrize("in_chans", [1, 3])
def test_the_fast_path(in_chans):
    model, seen, norms = MDEQ(SMALL, in_chans=in_chans, solver="Broyden(max_steps=4)"), [], []
    conv = model.deq.cell.blocks[0].conv1
    conv.register_forward_hook(lambda _, inputs, output: seen.extend([*inputs, output]))
    conv.parametrizations.weight[0].register_forward_hook(lambda *_: norms.append(1))
    with torch.autocast("cpu", torch.bfloat16):
        logits = model(torch.randn(2, in_chans, 8, 8))
    logits.sum().backward()
    assert len(norms) == 1 and len(seen) in (10, 12)  # 12 if the last iterate is not the best
    assert all(t.dtype == torch.bfloat16 and t.stride(1) == 1 for t in seen)
    assert all(parameter.grad is not None for parameter in model.parameters())


@pytest.mark.parametrize("in_chans", [1, 3])
def test_the_layout_changes_neither_value_nor_gradient(in_chans):
    images, results = torch.randn(2, in_chans, 9, 7, dtype=torch.float64), []
    for channels_last in (True, False):
        torch.manual_seed(1)
        config, seen = dataclasses.replace(SMALL, channels_last=channels_last), []
        model = MDEQ(config, in_chans=in_chans, solver="Broyden(max_steps=4)").double()
        model = pickle.loads(pickle.dumps(model))
        for module in model.modules():
            if isinstance(module, torch.nn.Conv2d | torch.nn.GroupNorm):
                module.register_forward_hook(lambda _, __, output, seen=seen: seen.append(output))
        logits = model(images.contiguous(memory_format=torch.channels_last))
        assert {output.stride(1) == 1 for output in seen} == {channels_last}
        results.append((logits, torch.autograd.grad(logits.square().sum(), model.parameters())))
    assert_close(*results)


def test_timm_interface():
    options = {"solver": "Anderson(max_steps=2)", "backward": deq.JacobianFree()}
    model = timm.create_model("mdeq_cifar10_tiny", num_classes=3, in_chans=1, **options).eval()
    images = torch.randn(2, 1, 13, 10)
    features = model.forward_features(images)
    assert model.deq.solver == deq.Anderson(max_steps=2, tol=1e-3)
    assert features.shape == (2, model.num_features, 7, 5) and model(images).shape == (2, 3)
    assert_close(model.forward_head(features), model(images))
    model.reset_classifier(0)
    assert_close(model(images), features.mean((2, 3)))
    assert timm.data.resolve_model_data_config(model)["mean"] == (0.4914, 0.4822, 0.4465)
    assert len(timm.list_models("mdeq_*")) == 5


def test_timm_feature_pyramid():
    options = {"features_only": True, "out_indices": (0, 1, -1), "solver": "Broyden(max_steps=1)"}
    model = timm.create_model("mdeq_imagenet_small", **options)
    scales = model(torch.randn(1, 3, 37, 50))
    assert [tuple(scale.shape[1:]) for scale in scales] == [(32, 10, 13), (64, 5, 7), (256, 2, 2)]
    assert model.feature_info.channels() == [32, 64, 256]
    assert model.feature_info.reduction() == [4, 8, 32]
    last_two = timm.create_model("mdeq_imagenet_small", features_only=True, out_indices=2)
    assert last_two.feature_info.channels() == [128, 256]


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "Broyden(max_steps=3, tol=0.5)"},
        {"solver": "Anderson(max_steps=3)"},
        {"unrolled_steps": 2},
    ],
)
@pytest.mark.slow
def test_export_matches_eager(options):
    model = MDEQ(SMALL, **options)
    model(torch.randn(16, 3, 8, 8))
    program = torch.export.export(model.eval(), (torch.zeros(2, 3, 8, 8),)).module()
    images = torch.randn(2, 3, 8, 8)
    assert_close(program(images), model(images), atol=1e-5, rtol=0)


@pytest.mark.parametrize("half", [False, True])
def test_the_cpu_shortcuts_give_the_plain_cell(half, monkeypatch):
    model, slices = MDEQ(SMALL).eval(), []
    cell, injection = model.deq.cell, model.inject(torch.randn(5, 3, 8, 8))
    z = [torch.randn_like(scale) for scale in model.initial_state(injection)]
    expected = copy.deepcopy(cell).double()([scale.double() for scale in z], injection.double())
    monkeypatch.setattr("deq.models.cell._CACHE_BYTES", 1500)
    cell.blocks[0].conv1.register_forward_hook(lambda _, __, output: slices.append(len(output)))
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16, enabled=half):
        found = cell(z, injection)
    assert len(slices) > 1 and sum(slices) == 5
    for ours, plain in zip(found, expected):
        assert ours.stride(1) == 1 and ours.dtype == (torch.bfloat16 if half else torch.float32)
        assert relative_error(ours.double(), plain) < (0.05 if half else 1e-5)


def test_a_whole_model_pickles():
    model, images = MDEQ(SMALL).eval(), torch.randn(2, 3, 8, 8)
    expected, stream = model(images), torch.get_rng_state()
    twin = pickle.loads(pickle.dumps(model))
    assert torch.equal(torch.get_rng_state(), stream)
    assert_close(twin.state_dict(), model.state_dict())
    assert_close(twin(images), expected)
    twin(images).sum().backward()
    assert all(parameter.grad is not None for parameter in twin.parameters())
    assert all(parameter.grad is None for parameter in model.parameters())


def test_under_autocast_a_hook_still_writes_into_the_real_weight():
    model = MDEQ(
        MDEQConfig(channels=(4, 4), groups=2), solver="Picard(max_steps=1)", backward="JacobianFree"
    )
    layer = model.deq.cell.fusions[0].sources["1"][0]
    layer.register_forward_pre_hook(lambda module, _: (module.weight.data.zero_(), None)[1])
    with torch.autocast("cpu", torch.bfloat16):
        model(torch.randn(2, 3, 4, 4))
    assert not layer.weight.any()


@pytest.mark.parametrize("channels", [(4,), (4, 8, 4)])
def test_the_plain_head_takes_any_size_and_trains_every_weight(channels):
    config = MDEQConfig(channels, head_channels=(), head_width=6, final_channels=5, groups=2)
    model = MDEQ(config, num_classes=3, unrolled_steps=2)
    logits = model(torch.randn(4, 3, 9, 13))
    logits.square().sum().backward()
    assert logits.shape == (4, 3) and all(p.grad.any() for p in model.parameters())
