"""A step in the style of TRM, written with DEQ layers, against the same loop by hand.

One small transformer block updates a latent state `z` six times and then an answer `y` once. A step
does that three times, the last with gradients, and starts from the states of the step before.
"""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import torch
from common import interleave, machine, ratio, table, timed
from torch import Tensor, nn

import deq

CYCLES, LATENT_STEPS = 3, 6
Repeat = Callable[[Tensor, Tensor, int], Tensor]


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        h = z + x
        q, k, v = self.qkv(h).unflatten(-1, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        attended = nn.functional.scaled_dot_product_attention(q, k, v).transpose(1, 2).flatten(2)
        h = nn.functional.rms_norm(h + self.out(attended), h.shape[-1:])
        return nn.functional.rms_norm(h + self.mlp(h), h.shape[-1:])


def forms(block: Block) -> dict[str, Repeat]:
    """Ways to apply the block to `z` some number of times."""

    def by_hand(x: Tensor, z: Tensor, steps: int) -> Tensor:
        for _ in range(steps):
            z = block(z, x)
        return z

    def solving(steps: int, backward: deq.Backward, train_steps: int) -> deq.DEQ:
        return deq.DEQ(block, deq.Picard(max_steps=steps), backward, train_steps=train_steps)

    layer, counts = deq.DEQ(block), (1, LATENT_STEPS)
    unrolled = {n: solving(n, deq.Unrolled(), n) for n in counts}
    phantom = {n: solving(n, deq.Phantom(steps=n, damping=1.0), 0) for n in counts}
    return {
        "by hand": by_hand,
        "`layer.unroll`": lambda x, z, steps: layer.unroll(x, steps=steps, z0=z),
        "calls, with `Unrolled`": lambda x, z, steps: unrolled[steps](x, z0=z),
        "calls, with `Phantom`": lambda x, z, steps: phantom[steps](x, z0=z),
    }


def step(repeat: Repeat, block: Block, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    block.zero_grad()
    for cycle in range(CYCLES):
        with torch.set_grad_enabled(cycle == CYCLES - 1):
            z = repeat(x + y, z, LATENT_STEPS)
            y = repeat(z, y, 1)
    (y * x).mean().backward()
    return torch.cat([parameter.grad.flatten() for parameter in block.parameters()])


def main(
    rounds: int = 15,
    sizes: tuple[tuple[int, int, int], ...] = ((8, 16, 32), (16, 36, 64), (32, 81, 128)),
) -> None:
    rows = []
    for size in sizes:
        torch.manual_seed(0)
        block, inputs = Block(size[-1]), torch.randn(3, *size)
        steps = {name: partial(step, form, block, *inputs) for name, form in forms(block).items()}
        for each in steps.values():  # The same work, or the times would mean nothing.
            torch.testing.assert_close(each(), steps["by hand"](), atol=1e-5, rtol=1e-3)
        times = interleave({name: partial(timed, each) for name, each in steps.items()}, rounds)
        hand = times.pop("by hand")
        cells = (ratio(each, hand) for each in times.values())
        rows.append([" × ".join(map(str, size)), f"{1e3 * statistics.median(hand):.1f}", *cells])
    print(f"{machine()}\n\n{table(['batch × tokens × width', 'by hand, ms', *times], rows)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    main(parser.parse_args().rounds)
