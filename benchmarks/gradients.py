"""The error of the free gradients against the exact one, on seven kinds of trained cell."""

from __future__ import annotations

import argparse
import runpy
import statistics
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from common import interleave, machine, ratio, table, timed
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import deq
from deq.config.recipes import read_recipe
from deq.models import MDEQ, MDEQConfig

EXAMPLES = Path(__file__).parents[1] / "examples"
TRAINING = deq.Implicit(deq.GMRES(max_steps=30, tol=1e-2), max_order=1)
EXACT = deq.Implicit(deq.GMRES(max_steps=200, memory=200, tol=1e-4), max_order=1)
METHODS = {
    "Jacobian-free": deq.JacobianFree(),
    "SHINE": deq.SHINE(),
    "with fallback": deq.SHINE(fallback=1.8),
    "projected": deq.SHINE(project=True),
}


class Case(NamedTuple):
    model: nn.Module
    layer: deq.DEQ
    loss: Callable[[], Tensor]
    """On a new random batch."""
    upstream: list[nn.Module]
    """The modules whose gradient passes through the layer."""
    lr: float = 1e-2


def example(name: str) -> dict[str, Any]:
    with mock.patch.dict(sys.modules, common=mock.Mock()):  # The examples have one of their own.
        return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def on_digits(model: nn.Module, batch: int = 64) -> Callable[[], Tensor]:
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    images = (x.float().view(-1, 1, 8, 8) / 16 - 0.5) / 0.25

    def loss() -> Tensor:
        chosen = torch.randint(len(y), (batch,))
        return cross_entropy(model(images[chosen]), y[chosen])

    return loss


class Injected(nn.Module):
    """`after(inner(z) + x)`, or with `residual` `after(inner(z) + x + z / 2)`."""

    def __init__(self, inner: nn.Module, after: nn.Module, residual: bool = False) -> None:
        super().__init__()
        self.inner, self.after, self.residual = inner, after, residual

    def forward(self, z: Tensor, x: Tensor) -> Tensor:
        return self.after(self.inner(z) + x + self.residual * z / 2)


def classifier(stem: list[nn.Module], cell: nn.Module, features: int) -> Case:
    layer = deq.DEQ(cell, deq.Broyden(max_steps=30, tol=1e-3))
    model = nn.Sequential(nn.Sequential(*stem), layer, nn.Flatten(), nn.Linear(features, 10))
    return Case(model, layer, on_digits(model), [model[0], layer])


def dense() -> Case:
    return classifier([nn.Flatten(), nn.Linear(64, 48)], Injected(nn.Linear(48, 48), nn.Tanh()), 48)


def residual_mlp() -> Case:
    mlp = nn.Sequential(nn.Linear(48, 96), nn.GELU(), nn.Linear(96, 48))
    return classifier([nn.Flatten(), nn.Linear(64, 48)], Injected(mlp, nn.LayerNorm(48), True), 48)


def convolutional() -> Case:
    after = nn.Sequential(nn.ReLU(), nn.GroupNorm(2, 8))
    cell = Injected(nn.Conv2d(8, 8, 3, padding=1), after)
    return classifier([nn.Conv2d(1, 8, 3, padding=1)], cell, 512)._replace(lr=3e-3)


def inpainting() -> Case:
    script = example("inpainting")
    model = script["Inpainter"](TRAINING)
    return Case(model, model.deq, partial(script["loss"], model, script["patches"]()[0]), [model])


def graph() -> Case:
    script, embed, head = example("graph"), nn.Linear(1, 16, bias=False), nn.Linear(16, 2)
    solver = deq.Broyden(max_steps=30, tol=1e-3)
    layer = deq.DEQ(script["Messages"](16), solver, sample_index=lambda x, edges, batch: batch)

    def loss() -> Tensor:
        features, edges, batch, labels = script["chains"](20)
        return cross_entropy(head(layer(embed(features), edges, batch)), labels)

    return Case(nn.ModuleList([embed, layer, head]), layer, loss, [embed, layer])


def transformer() -> Case:
    script = example("transformer")
    model = script["Model"]()
    model.deq.solver = deq.Broyden(max_steps=30, tol=1e-3)

    def loss() -> Tensor:
        tokens, padding, labels = script["draw"](32)
        return cross_entropy(model(tokens, padding), labels)

    return Case(model, model.deq, loss, [model.embed, model.deq], 5e-3)


def mdeq() -> Case:
    recipe = read_recipe("digits")
    model = MDEQ(MDEQConfig(**recipe["model"]), in_chans=1, solver=recipe["solver"])
    return Case(model, model.deq, on_digits(model, 32), [model.stem, model.deq], 5e-3)


CASES = {
    "tanh": dense,
    "residual MLP": residual_mlp,
    "convolutional": convolutional,
    "inpainting": inpainting,
    "graph": graph,
    "transformer": transformer,
    "MDEQ": mdeq,
}


def trained(name: str, seed: int, steps: int) -> Case:
    torch.manual_seed(seed)
    case = CASES[name]()
    case.layer.backward = TRAINING
    optimizer = torch.optim.Adam(case.model.parameters(), case.lr)
    for _ in range(steps):
        optimizer.zero_grad()
        case.loss().backward()
        optimizer.step()
    return case


def gradient(case: Case, backward: deq.Backward, batch: int) -> Tensor:
    torch.manual_seed(1000 + batch)
    case.layer.backward = backward
    parameters = [p for module in case.upstream for p in module.parameters()]
    return torch.cat([part.flatten() for part in torch.autograd.grad(case.loss(), parameters)])


def errors(case: Case, batches: int) -> list[float]:
    """For each method, the mean over batches of `‖gradient − exact‖ / ‖exact‖`."""
    exact = [gradient(case, EXACT, batch) for batch in range(batches)]
    return [
        statistics.fmean(
            float((gradient(case, method, batch) - wanted).norm() / wanted.norm())
            for batch, wanted in enumerate(exact)
        )
        for method in METHODS.values()
    ]


def step_time(recipe: str, batch: int, rounds: int) -> str:
    """An MDEQ's forward and backward pass with the projection, over that with plain SHINE."""
    settings = read_recipe(recipe)
    model = MDEQ(MDEQConfig(**settings["model"]), solver=settings["solver"])
    images = torch.randn(batch, 3, *[8 if recipe == "digits" else 32] * 2)

    def step(backward: deq.Backward) -> None:
        model.deq.backward = backward
        model(images).square().mean().backward()

    runs = {name: partial(timed, partial(step, METHODS[name])) for name in ("projected", "SHINE")}
    return ratio(*interleave(runs, rounds).values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--steps", type=int, default=80, help="of training, with the exact gradient"
    )
    parser.add_argument("--batches", type=int, default=4)
    parser.add_argument("--time", metavar="RECIPE", help=step_time.__doc__)
    parser.add_argument("--batch", type=int, default=64, help="for --time")
    parser.add_argument("--rounds", type=int, default=21, help="for --time")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.time:
        print(f"{step_time(args.time, args.batch, args.rounds)}; {machine()}")
        return
    rows = {name: errors(trained(name, args.seed, args.steps), args.batches) for name in args.cells}
    shares = ([error / row[0] for error in row] for row in rows.values())
    rows["over Jacobian-free, geometric mean"] = list(map(statistics.geometric_mean, zip(*shares)))
    print(table(["cell", *METHODS], ([k, *(f"{e:.2f}" for e in row)] for k, row in rows.items())))


if __name__ == "__main__":
    main()
