"""Each rank's part of the test that DDP's gradients equal those of one process."""

import copy
import os
from unittest.mock import patch

import torch
from torch.testing import assert_close

import deq
from tests.distributed import exit_rank
from tests.problems import BACKWARDS, REFUSED, SOLVERS, Contraction, Pairing, square_loss


def check_the_preconditioner(x, rank):
    """Each rank learns what one process would from both batches."""
    layer = deq.DEQ(Contraction(), preconditioner=deq.ChannelPreconditioner(6))
    alone = copy.deepcopy(layer)
    layer(x[rank])
    with patch("torch.distributed.all_reduce"):
        alone(x.flatten(0, 1))
    assert_close(layer.state_dict(), alone.state_dict())


def main():
    torch.distributed.init_process_group("gloo")
    torch.manual_seed(0)
    rank = int(os.environ["RANK"])
    x = torch.randn(2, 3, 6).double() * torch.tensor([0.1, 20])[:, None, None]
    pairs = [(a, b) for a in SOLVERS for b in BACKWARDS if (a, b) not in REFUSED]
    for solver, backward in pairs:
        layer = (
            Pairing(SOLVERS[solver], BACKWARDS[backward])
            .with_solvers(tol=1e-4)
            .layer(Contraction())
        )
        steps = [layer.solve(part).steps.max() for part in x]
        assert steps[0] != steps[1] or solver.startswith("newton")  # It needs few for either.
        expected = torch.autograd.grad(square_loss(layer(x.flatten(0, 1))) / 2, layer.cell.weight)[
            0
        ]
        shared = torch.nn.parallel.DistributedDataParallel(layer)
        for _ in range(2):
            layer.zero_grad()
            square_loss(shared(x[rank])).backward()
            assert_close(layer.cell.weight.grad, expected)
    check_the_preconditioner(x, rank)
    exit_rank(f"checked {len(pairs)}")


if __name__ == "__main__":
    main()
