"""Thinking longer: learn prefix parity on 16 bits, then get 256 bits right with more steps.

Output i says whether the first i bits hold an odd number of ones. The cell sees only a position's
neighbours, so the answer has to travel along the string, and a longer one needs more steps.
"""

from functools import partial
from pathlib import Path

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader

import deq
from deq.training import DEQModule

WIDTH, TRAINING_STEPS = 24, 1500


class Cell(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Conv1d(WIDTH, WIDTH, 3, padding=1)
        self.second = nn.Conv1d(WIDTH, WIDTH, 3, padding=1)

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        h = z + self.second((self.first(z) + x).relu())
        return h * (h.square().mean(1, keepdim=True) + 1e-6).rsqrt()


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.head = nn.Conv1d(1, WIDTH, 3, padding=1), nn.Conv1d(WIDTH, 2, 1)
        # In evaluation each string stops when its state stops changing, and leaves the batch.
        solver = deq.Picard(max_steps=1000, tol=5e-3)
        self.deq = deq.DEQ(Cell(), solver, deq.Phantom(steps=6, damping=1.0), drop_converged=True)

    def forward(self, bits: Tensor) -> Tensor:
        return self.head(self.deq(self.embed(2.0 * bits[:, None] - 1)))


def draw(count: int, length: int) -> tuple[Tensor, Tensor]:
    bits = torch.randint(2, (count, length))
    return bits, bits.cumsum(1) % 2


def train(model: Model) -> None:
    module = DEQModule(
        model,
        train_steps=(6, 20),
        residual_weight=1.0,
        optimizer=partial(torch.optim.AdamW, lr=1e-2, betas=(0.9, 0.95)),
        scheduler=partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=TRAINING_STEPS),
    )
    batches = DataLoader([draw(64, 16) for _ in range(TRAINING_STEPS)], batch_size=None)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    pl.Trainer(max_epochs=1, gradient_clip_val=1.0, devices=1, **quiet).fit(module, batches)


@torch.no_grad()
def evaluate(model: Model, length: int) -> tuple[float, Tensor]:
    """The share of new strings with every output right, and the steps that each took."""
    bits, parities = draw(500, length)
    steps = []
    with model.deq.register_solution_hook(lambda _, solution: steps.append(solution.steps)):
        right = (model.eval()(bits).argmax(1) == parities).all(1)
    return right.float().mean().item(), steps[0]


def plot(results: dict[int, tuple[float, Tensor]], fixed: list[float]) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    lengths, (shares, steps) = list(results), zip(*results.values())
    left.plot(lengths, [each.median() for each in steps], "o-", label="median")
    ends = [each.min() for each in steps], [each.max() for each in steps]
    left.fill_between(lengths, *ends, alpha=0.3, label="fewest to most")
    right.plot(lengths, [100 * share for share in shares], "o-", label="until it converges")
    right.plot(lengths, [100 * share for share in fixed], "s--", label="training's depth")
    for panel, name in ((left, "steps taken"), (right, "strings exactly right, %")):
        panel.set(xlabel="bits (trained on 16)", ylabel=name, xticks=[16, 64, 128, 256, 512])
        panel.legend()
    Path("plots").mkdir(exist_ok=True)
    figure.savefig("plots/parity.png", dpi=110)


def main(seed: int = 0) -> dict[int, tuple[float, Tensor]]:
    torch.manual_seed(seed)
    train(model := Model())
    results = {length: evaluate(model, length) for length in (16, 32, 64, 128, 256, 512)}
    model.deq.eval_steps = 20
    plot(results, [evaluate(model, length)[0] for length in results])
    return results


if __name__ == "__main__":
    for length, (share, steps) in main().items():
        print(
            f"{length:3} bits: {share:.1%} exactly right, in {steps.min()} to {steps.max()} steps"
        )
    print("plot: plots/parity.png")
