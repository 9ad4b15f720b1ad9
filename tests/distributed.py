"""How a test's script ends on each rank."""

import os

import torch


def exit_rank(report):
    """Print `report` and leave without Python's shutdown, during which Gloo's threads can abort.

    Destroying the process group doesn't stop them, since DDP and FSDP leave references to it.
    """
    os.write(1, f"rank {torch.distributed.get_rank()} {report}\n".encode())
    torch.distributed.barrier()
    os._exit(0)
