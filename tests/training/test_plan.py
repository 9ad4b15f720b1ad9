"""How batches and the warm-up fall on the data and the devices."""

import pytest

from deq.training.plan import Plan
from tests.runs import parse_config


@pytest.mark.parametrize(
    ("name", "images", "warmup"),
    [
        ("cifar10_tiny", 50_000, 3000),
        ("cifar10_large", 50_000, 20_000),
        ("imagenet_small", 1_281_167, 500_000),
        ("imagenet_large", 1_281_167, 510_000),
        ("imagenet_xl", 1_281_167, 400_000),
    ],
)
def test_the_warm_up_is_the_published_one_and_follows_smaller_data(name, images, warmup):
    config = parse_config("-c", name)
    assert Plan(config, images, 4).warmup == warmup and not Plan(config, images, 4).notes
    smaller = Plan(config, images // 10, 4)
    assert smaller.warmup == pytest.approx(warmup / 10, rel=0.01) and "warm-up" in smaller.notes[0]


def test_any_number_of_devices_sees_the_same_batches_or_is_told():
    config = parse_config("-c", "imagenet_small")

    def first_step(world):
        plan = Plan(config, 2000, world)
        assert plan.device_batch <= 32
        sampler = [
            t for rank in range(world) for t in plan.training_sampler(20, rank)[: plan.accumulate]
        ]
        return sorted(pair for batch in sampler for pair in zip(*batch))

    assert len(first_step(1)) == 128 and all(first_step(n) == first_step(1) for n in (2, 4, 16))
    assert "The batch is 126, not 128" in Plan(config, 2000, 3).notes[0]
