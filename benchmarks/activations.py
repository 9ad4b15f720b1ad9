"""What MDEQ saves for backward on a GPU, counted on fake CUDA tensors so that none is needed."""

from __future__ import annotations

import argparse
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch._subclasses import FakeTensorMode

from deq.config.recipes import read_recipe
from deq.models import MDEQ, MDEQConfig


@contextmanager
def fake_cuda(dtype: torch.dtype) -> Iterator[None]:
    """Fake tensors, under CUDA's own autocast rules unless `dtype` is float32."""
    with (
        # Without these, autocast switches itself off where there is no GPU.
        patch("torch.cuda.amp.common.amp_definitely_not_available", lambda: False),
        patch("torch.cuda.is_bf16_supported", lambda *_, **__: True),
        FakeTensorMode(),
        torch.autocast("cuda", dtype, enabled=dtype != torch.float32),
    ):
        yield


def fake_model(config: MDEQConfig) -> MDEQ:
    """A model without a classifier, whose solver never reads a value. Call it in `fake_cuda`."""
    with torch.device("cuda"):
        return MDEQ(config, num_classes=0, solver="Broyden(max_steps=2, tol=0)")


def saved_bytes(config: MDEQConfig, size: int, dtype: torch.dtype, solve: bool = False) -> int:
    """The bytes saved for each sample, by one call of the cell or by a whole solve."""

    def total(model: MDEQ, batch: int) -> int:
        saved: list[weakref.ref[Tensor]] = []  # Weak, so that a dropped graph does not count.

        def pack(tensor: Tensor) -> Tensor:
            tensor = tensor.detach()
            saved.append(weakref.ref(tensor))
            return tensor

        injection = model.inject(torch.empty(batch, 3, size, size, device="cuda"))
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            if solve:
                state = model.solve(injection).value
            else:
                state = model.deq.cell(model.initial_state(injection), injection)
        storages = {t.untyped_storage() for ref in saved if (t := ref()) is not None}
        del state  # It has kept the graph alive until here.
        return sum(storage.nbytes() for storage in storages)

    with fake_cuda(dtype):
        model = fake_model(config)
        return total(model, 3) - total(model, 2)  # The weights cancel.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", nargs="?", default="cifar10_large")
    recipe = read_recipe(parser.parse_args().recipe)
    config, size = MDEQConfig(**recipe["model"]), recipe["data"].get("image_size", 32)
    print("| MiB a sample | the cell | a solve with SHINE |\n|---|---|---|")
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        cell, solve = (saved_bytes(config, size, dtype, solve) / 2**20 for solve in (False, True))
        print(f"| {str(dtype).removeprefix('torch.')} | {cell:.2f} | {solve:.2f} |")


if __name__ == "__main__":
    main()
