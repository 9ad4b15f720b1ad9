"""Each rank's part of the test that cells with collectives neither hang nor go wrong."""

import copy
import datetime
import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import deq
from tests.distributed import exit_rank

LAYERS = [
    {},
    {"jitter": 30, "solver": deq.Broyden(max_steps=70, tol=0)},
    {"solver": deq.Picard(max_steps=40, tol=0), "backward": deq.Implicit(deq.Broyden(), 1)},
    {"solver": deq.Anderson(), "backward": deq.SHINE(refine=deq.GMRES()), "strict": True},
    {"solver": deq.AdjointBroyden(), "backward": deq.Implicit(deq.GMRES(precondition=True))},
    {"solver": deq.Picard(max_steps=80), "backward": deq.Unrolled()},
    {"backward": deq.Phantom(40, 1.0)},
]


class Sum(torch.autograd.Function):
    """The sum over ranks, with a collective in both passes, as SyncBatchNorm has on a GPU."""

    @staticmethod
    def forward(ctx, x):
        dist.all_reduce(x := x.clone())
        return x

    @staticmethod
    def backward(ctx, v):
        return Sum.apply(v)


class Cell(nn.Module):
    def __init__(self, mean=None):
        super().__init__()
        self.linear, self.mean = nn.utils.parametrizations.weight_norm(nn.Linear(6, 6)), mean

    def forward(self, z, x):
        return torch.tanh(self.linear(z - self.mean(z) if self.mean else z) / 2 + x)


def exact(cell, x):
    z = torch.zeros_like(x)
    for _ in range(60):
        z = cell(z, x)
    return torch.autograd.grad(z.sin().sum() / 2, list(cell.parameters()))


def main():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    warnings.simplefilter("error", RuntimeWarning)
    torch.set_default_dtype(torch.float64)
    rank, mesh = dist.get_rank(), init_device_mesh("cpu", (2,))
    for options in LAYERS:
        torch.manual_seed(0)
        x = torch.randn(2, 4, 6) * torch.tensor([0.3, 30])[:, None, None]  # unequal steps
        plain, sharded = Cell(), Cell()
        sharded.load_state_dict(plain.state_dict())
        torch.manual_seed(rank)  # unequal jitter
        layer = deq.DEQ(fully_shard(sharded, mesh=mesh), **options)
        fully_shard(layer, mesh=mesh)
        for _ in range(2):
            layer.zero_grad()
            layer(x[rank]).sin().sum().backward()
        found = [parameter.grad.full_tensor() for parameter in layer.parameters()]
        assert_close(found, exact(plain, x.flatten(0, 1)), rtol=1e-5, atol=1e-6)

        shared = copy.deepcopy(plain)
        shared.mean, plain.mean = lambda z: Sum.apply(z.mean(0)) / 2, lambda z: z.mean(0)
        x = torch.randn(2, 4, 6, generator=torch.Generator().manual_seed(1)) / 2
        x[1] *= 10
        model = nn.parallel.DistributedDataParallel(deq.DEQ(shared, batched=False, **options))
        model(x[rank]).sin().sum().backward()
        found = [parameter.grad for parameter in shared.parameters()]
        assert_close(found, exact(plain, x.flatten(0, 1)), rtol=1e-5, atol=1e-6)
    exit_rank(f"checked {len(LAYERS)}")


if __name__ == "__main__":
    main()
