"""The simulated GPU is strict where a real one is, and says when it can't run."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]


@pytest.mark.cuda
def test_it_refuses_mixed_devices_and_kernels_that_need_a_compiler(simulated):
    x = torch.ones(2, 3, 1, device="cuda")
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(1)
    with pytest.raises(RuntimeError, match="C compiler"):
        x @ x.mT


@pytest.mark.cuda
def test_it_counts_kernels_waits_and_memory(simulated):
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.max_memory_allocated()
    with simulated.counting() as counts:
        assert torch.ones(1000, device="cuda").view(10, 100).sum().item() == 1000
    assert counts.total() == 3 and simulated.waits(counts) == 1
    assert torch.cuda.max_memory_allocated() - before == 4 * 1001


@pytest.mark.cuda
def test_only_an_a100_rounds_convolutions_to_tf32(simulated):
    x = torch.full((1, 1, 1, 1), 1 + 2**-12, device="cuda")
    found = torch.nn.functional.conv2d(x, torch.ones_like(x)).item()
    assert found == (1 if simulated.properties.major >= 8 else 1 + 2**-12)


@pytest.mark.slow
@pytest.mark.parametrize("required", [False, True])
def test_an_unknown_torch_skips_it_unless_it_is_required(required):
    words = ["tests/gpu/test_simulator.py", "-m", "cuda", "--gpu=v100", "-rs"]
    words += ["--require-gpu"] * required
    code = "import pytest, sys; from tests.simulated import library; library.KNOWN_TORCH = '1.0'; "
    code += f"sys.exit(pytest.main({words}))"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "knows torch 1.0, and this is" in done.stdout + done.stderr
    assert (done.returncode != 0) == required and ("3 skipped" in done.stdout) != required
