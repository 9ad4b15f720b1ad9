"""Ranks agree on when to stop if the cell makes collectives. Real processes, over loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.process
def test_fsdp_and_synchronised_statistics_give_the_gradient_of_one_process():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--master-port={port}"]
    result = subprocess.run(
        [sys.executable, *launch, "--nproc-per-node=2", "-m", "tests.guarantees.collectives"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stderr
    assert "rank 0 checked 7" in result.stdout and "rank 1 checked 7" in result.stdout
