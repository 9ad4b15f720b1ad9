"""Inpainting with a learned regulariser, trained with four gradients for the same time.

The image is the minimum of `‖mask · (z − y)‖² / 2 + R(z)`, and the cell is one step of gradient
descent on that. Only `R` acts on the missing pixels, so the cell's spectral radius is near 1. That
is where cheap gradients are at their worst.
"""

import argparse
import statistics
from time import perf_counter

import torch
from common import plot
from sklearn.datasets import load_sample_images
from torch import Tensor, nn

import deq

SIDE, MISSING, NOISE = 16, 0.7, 0.01
GRADIENTS = {
    "Jacobian-free": deq.JacobianFree(),
    "SHINE": deq.SHINE(),
    "projected SHINE": deq.SHINE(project=True),
    "exact": deq.Implicit(deq.GMRES(max_steps=60, tol=1e-2), max_order=1),
}


class Descent(nn.Module):
    """`R` sums a smoothed absolute value of some filters' responses, so it is convex."""

    def __init__(self, filters: int = 8) -> None:
        super().__init__()
        self.filters = nn.Parameter(torch.randn(filters, 1, 3, 3))
        self.log_sharpness = nn.Parameter(torch.ones(filters, 1, 1))

    def weights(self) -> tuple[Tensor, Tensor]:
        """The filters ignore brightness. Their joint norm is 1, so that a step is stable."""
        filters = self.filters - self.filters.mean((2, 3), keepdim=True)
        gain = torch.fft.rfft2(filters, s=(8, 8)).abs().square().sum(0).max().sqrt()
        return filters / gain, self.log_sharpness.exp()

    def forward(self, z: Tensor, y: Tensor, mask: Tensor, filters: Tensor, sharpness: Tensor):
        slope = torch.tanh(sharpness * nn.functional.conv2d(z, filters)) / sharpness
        return z - mask * (z - y) - 0.9 * nn.functional.conv_transpose2d(slope, filters)


class Inpainter(nn.Module):
    def __init__(self, backward: deq.Backward) -> None:
        super().__init__()
        self.deq = deq.DEQ(Descent(), deq.Broyden(max_steps=40, tol=1e-3), backward)

    def forward(self, y: Tensor, mask: Tensor) -> Tensor:
        mean = y.sum((2, 3), keepdim=True) / mask.sum((2, 3), keepdim=True)
        return mean + self.deq(mask * (y - mean), mask, *self.deq.cell.weights())


def patches() -> tuple[Tensor, Tensor]:
    """Grey patches of scikit-learn's two photos: their left parts to train on, the rest to test."""
    photos = torch.stack([torch.tensor(photo) for photo in load_sample_images().images])
    grey = nn.functional.avg_pool2d(photos.float().mean(3) / 255, 2)

    def cut(part: Tensor, stride: int) -> Tensor:
        return part.unfold(1, SIDE, stride).unfold(2, SIDE, stride).reshape(-1, 1, SIDE, SIDE)

    return cut(grey[:, :, :224], 4), cut(grey[:, :, 224:], SIDE)


def damaged(clean: Tensor, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    mask = (torch.rand(clean.shape, generator=generator) > MISSING).float()
    return mask * (clean + NOISE * torch.randn(clean.shape, generator=generator)), mask


def loss(model: Inpainter, train: Tensor) -> Tensor:
    clean = train[torch.randint(len(train), (16,))]
    return (model(*damaged(clean)) - clean).square().mean().log()


@torch.no_grad()
def psnr(model: Inpainter, test: Tensor) -> float:
    restored = model(*damaged(test, torch.Generator().manual_seed(0)))
    return -10 * (restored - test).square().mean().log10().item()


def main(seconds: float = 10.0, seeds: int = 3, looks: int = 10) -> dict[str, list[list[float]]]:
    """For each gradient and seed, the PSNR at the start and at `looks` even times after it."""
    train, test = patches()
    curves: dict[str, list[list[float]]] = {name: [] for name in GRADIENTS}
    steps = dict.fromkeys(GRADIENTS, 0)
    for seed in range(seeds):
        runs = {}
        for name, backward in GRADIENTS.items():
            torch.manual_seed(seed)
            model = Inpainter(backward)
            runs[name] = model, torch.optim.Adam(model.parameters(), 0.03)
            curves[name].append([psnr(model, test)])
        for _ in range(looks):  # The runs take turns, so that all meet the same load.
            for name, (model, optimizer) in runs.items():
                end = perf_counter() + seconds / looks
                while perf_counter() < end:
                    optimizer.zero_grad()
                    loss(model, train).backward()
                    optimizer.step()
                    steps[name] += 1
                curves[name][-1].append(psnr(model, test))
    for name, found in curves.items():
        ends = ", ".join(f"{curve[-1]:.2f}" for curve in found)
        print(f"{name}: PSNR {ends} dB, after {steps[name] / seeds:.0f} steps on average")
    times = [seconds * k / looks for k in range(looks + 1)]
    means = {name: (times, list(map(statistics.fmean, zip(*c)))) for name, c in curves.items()}
    plot("inpainting", means, xlabel="training, s", ylabel=f"PSNR, dB, mean of {seeds} seed(s)")
    return curves


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10.0, help="of training, for each run")
    parser.add_argument("--seeds", type=int, default=3)
    torch.set_num_threads(1)
    main(**vars(parser.parse_args()))
