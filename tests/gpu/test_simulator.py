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
    assert (done.returncode != 0) == required and ("8 skipped" in done.stdout) != required


@pytest.mark.cuda
def test_a_graph_runs_only_when_replayed_and_on_the_memory_that_it_recorded(simulated):
    x, count, graph = torch.ones(64, device="cuda"), torch.zeros((), device="cuda"), new_graph()
    with torch.cuda.graph(graph):
        doubled, mask = 2 * x, torch.nn.functional.dropout(x)
        count += 1
    assert count == 0 and doubled.isnan().all()
    graph.replay()
    first = mask.clone()
    x += 1
    x = x + 5  # The graph knows nothing of this tensor.
    with simulated.counting() as counts:
        graph.replay()
    assert counts.total() == 1 and count == 2 and (doubled == 4).all()
    assert not (mask == 0).equal(first == 0)


@pytest.mark.cuda
def test_a_graph_may_write_over_a_later_one_in_its_pool(simulated):
    x, graphs, pool = torch.ones(2, device="cuda"), [new_graph(), new_graph()], (0, 0)
    for graph in graphs:
        with torch.cuda.graph(graph, pool):
            result = x + 1
    for graph, is_whole in zip(reversed(graphs), (True, False)):
        graph.replay()
        assert (result == 2).all() == is_whole


@pytest.mark.cuda
@pytest.mark.parametrize(
    "wait", [torch.Tensor.item, torch.Tensor.cpu, lambda _: torch.cuda.synchronize()]
)
def test_a_wait_in_a_capture_fails(simulated, wait):
    x = torch.ones(1, device="cuda")
    with pytest.raises(RuntimeError, match="stream is capturing"), torch.cuda.graph(new_graph()):
        wait(x)


def new_graph():
    return torch.cuda.CUDAGraph()
