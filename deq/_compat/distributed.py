"""Which process groups a cell talks in."""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import nn

from deq._compat.lookup import find


def collective_counts() -> dict[Any, int] | None:
    """For each process group, how many collectives this rank has made in it. It is `None` if
    torch no longer tells."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return {}
    groups = find("torch.distributed.distributed_c10d._world.pg_map")
    count = find("torch.distributed.ProcessGroup._get_sequence_number_for_group")
    if groups is None or count is None:
        return None
    counts = {}
    for group in list(groups):
        try:
            counts[group] = count(group)
        except RuntimeError:  # only some backends count, NCCL and Gloo among them
            continue
    return counts


def sharding_groups(module: nn.Module) -> list[Any]:
    """The process groups over which FSDP shards this module, if it does."""
    if "torch.distributed.fsdp" not in sys.modules:
        return []
    from torch.distributed import fsdp

    if isinstance(module, fsdp.FullyShardedDataParallel):
        return [module.process_group]
    if not isinstance(module, fsdp.FSDPModule):
        return []
    meshes = (getattr(parameter, "device_mesh", None) for parameter in module.parameters())
    mesh = next((mesh for mesh in meshes if mesh is not None), None)
    return [torch.distributed.group.WORLD] if mesh is None else mesh.get_all_groups()
