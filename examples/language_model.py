"""A character-level equilibrium transformer: `python examples/language_model.py FILE`.

It trains on a text file, scores the last tenth in bits per character, and writes a sample.
`--ordinary` applies the same block once instead, which makes it a one-layer transformer.
"""

import argparse
import json
import math
import time
from functools import partial
from pathlib import Path

import pytorch_lightning as pl
import torch
from timm.optim import Muon
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, scaled_dot_product_attention
from torch.utils.data import DataLoader, RandomSampler

import deq
from deq.training import DEQModule, Task

WIDTH, HEADS, CONTEXT = 128, 4, 64


def rotate(x: Tensor) -> Tensor:
    """Rotary position encoding, for `(..., position, channels)`."""
    positions, half = torch.arange(x.shape[-2], device=x.device), x.shape[-1] // 2
    angles = positions[:, None] * 100 ** -torch.linspace(0, 1, half, device=x.device)
    pairs = torch.view_as_complex(x.unflatten(-1, (half, 2)))
    return torch.view_as_real(pairs * torch.exp(1j * angles)).flatten(-2)


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.qkv = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3 * WIDTH))
        self.out, self.norm = nn.Linear(WIDTH, WIDTH), nn.LayerNorm(WIDTH)
        wide = nn.Linear(WIDTH, 4 * WIDTH), nn.ReLU(), nn.Linear(4 * WIDTH, WIDTH)
        self.mlp = nn.Sequential(nn.LayerNorm(WIDTH), *wide)

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        q, k, v = self.qkv(z + x).unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        mixed = scaled_dot_product_attention(rotate(q), rotate(k), v, is_causal=True)
        # The state enters only through attention. Carried along the skip path too, it settles
        # slowly, and the fixed point is worse than the few steps that were trained.
        h = x + self.out(mixed.transpose(1, 2).flatten(2))
        return self.norm(h + self.mlp(h))


class Model(nn.Module):
    def __init__(self, characters: int, ordinary: bool = False) -> None:
        super().__init__()
        self.ordinary = ordinary
        self.embed, self.head = nn.Embedding(characters, WIDTH), nn.Linear(WIDTH, characters)
        # Only a fixed number of plain steps is causal. Broyden's and Anderson's coefficients, a
        # tolerance, and the choice of a best iterate all depend on the whole text.
        solver = deq.Picard(max_steps=10, tol=0, keep_best=False)
        self.deq = deq.DEQ(Block(), solver, deq.Phantom(steps=2, damping=1.0))

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embed(tokens)
        return self.head(self.deq.cell(torch.zeros_like(x), x) if self.ordinary else self.deq(x))


class NextCharacter(Task):
    def unpack(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        return windows[:, :-1], windows[:, 1:]

    def loss(self, logits: Tensor, following: Tensor) -> Tensor:
        return cross_entropy(logits.flatten(0, 1), following.flatten())


def train(model: Model, tokens: Tensor, minutes: float) -> int:
    """Train by the clock, and return the count of steps."""
    end = time.monotonic() + 60 * minutes

    def rate(step: int) -> float:
        return min((step + 1) / 100, max(end - time.monotonic(), 0) / (60 * minutes))

    short = {} if model.ordinary else {"train_steps": (0, 2), "residual_weight": 0.1}
    optimizer = partial(Muon, lr=8e-3, momentum=0.9, nesterov=True, weight_decay=0.1)
    scheduler = partial(torch.optim.lr_scheduler.LambdaLR, lr_lambda=rate)
    module = DEQModule(model, NextCharacter(), optimizer=optimizer, scheduler=scheduler, **short)
    windows = tokens.unfold(0, CONTEXT + 1, 1)
    batches = DataLoader(windows, 32, sampler=RandomSampler(windows, True, 32_000))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    limits = {"max_time": {"minutes": minutes}, "max_epochs": -1, "gradient_clip_val": 1.0}
    (trainer := pl.Trainer(devices=1, **limits, **quiet)).fit(module, batches)
    return trainer.global_step


@torch.no_grad()
def evaluate(model: Model, tokens: Tensor) -> tuple[float, float]:
    """Bits per character, in windows that don't overlap, and the solves' median residual."""
    windows, residuals, nats = tokens.unfold(0, CONTEXT + 1, CONTEXT), [], 0.0
    with model.deq.register_solution_hook(lambda _, found: residuals.append(found.residual)):
        for batch in windows.split(64):
            nats += len(batch) * NextCharacter().loss(model.eval()(batch[:, :-1]), batch[:, 1:])
    residual = torch.cat(residuals).median() if residuals else math.nan
    return float(nats / len(windows) / math.log(2)), float(residual)


@torch.no_grad()
def write(model: Model, tokens: Tensor, length: int) -> Tensor:
    for _ in range(length):
        logits = model.eval()(tokens[None, -CONTEXT:])[0, -1]
        tokens = torch.cat([tokens, (logits / 0.8).softmax(0).multinomial(1)])
    return tokens


def read(file: Path) -> str:
    if not Path(file).is_file():
        raise SystemExit(f"{file} is not a file")
    data = Path(file).read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))  # UTF-8, 16 or 32
    except UnicodeDecodeError:
        print(f"{file} is not Unicode, so it is read as Latin-1: one character for each byte")
        text = data.decode("latin-1")
    if "\0" in text:
        raise SystemExit(f"{file} is not plain text; if it is compressed, unpack it first")
    return text.replace("\r\n", "\n")


def main(file: Path, minutes: float = 10, ordinary: bool = False, seed: int = 0) -> float:
    text = read(file)
    if len(text) < (least := 10 * (CONTEXT + 1)):
        raise SystemExit(f"{file} has {len(text)} characters, and at least {least} are needed")
    alphabet = sorted(set(text))
    numbers = {character: number for number, character in enumerate(alphabet)}
    tokens, cut = torch.tensor([numbers[character] for character in text]), len(text) * 9 // 10
    torch.manual_seed(seed)
    model = Model(len(alphabet), ordinary)
    steps = train(model, tokens[:cut], minutes)
    bits, residual = evaluate(model, tokens[cut:])
    print("".join(alphabet[number] for number in write(model, tokens[cut : cut + 1], 400)))
    size = sum(parameter.numel() for parameter in model.parameters())
    solved = "" if ordinary else f", median residual {residual:.1e}"
    print(f"\n{size:,} parameters, {steps:,} steps{solved}: {bits:.3f} bits per character")
    return bits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--ordinary", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
