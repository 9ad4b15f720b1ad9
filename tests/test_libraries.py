"""Cells from PyG and from Hugging Face, as their users write them."""

import copy
import inspect

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


def solved(layer, x, *args):
    layer.zero_grad()
    solution = layer.solve(x, *args)
    solution.value.sin().sum().backward()
    return solution, torch.cat([p.grad.flatten() for p in layer.parameters()])


@pytest.mark.parametrize("backward", [deq.Implicit(), deq.SHINE()], ids=["implicit", "shine"])
def test_a_batch_of_pyg_graphs(backward):
    from torch_geometric.data import Batch, Data
    from torch_geometric.nn import GCNConv
    from torch_geometric.utils import erdos_renyi_graph

    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = GCNConv(8, 8)

        def forward(self, z, x, data):
            return torch.tanh(self.conv(z, data.edge_index) + x)

    cell = Cell().double()
    deq.project_spectral_(cell.conv.lin, 0.9)
    assert torch.linalg.matrix_norm(cell.conv.lin.weight, 2).item() == pytest.approx(0.9)
    graphs = [
        Data(torch.randn(n, 8).double() * size, erdos_renyi_graph(n, 0.3))
        for n, size in ((3, 0.01), (60, 1), (12, 0.1))
    ]
    # A lone graph has `batch` None, which makes it one sample.
    layer = deq.DEQ(cell, deq.Broyden(tol=1e-3), backward, sample_index=lambda x, data: data.batch)
    batch = Batch.from_data_list(graphs)
    together, gradient = solved(layer, batch.x, batch)
    alone = [solved(layer, graph.x, graph) for graph in graphs]
    assert_close(together.value, torch.cat([solution.value for solution, _ in alone]))
    assert together.steps.tolist() == [solution.steps for solution, _ in alone]
    assert_close(gradient, sum(share for _, share in alone))


def test_a_padded_bert_block():
    from transformers import BertConfig
    from transformers.models.bert.modeling_bert import BertLayer

    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 32}
            self.block = BertLayer(BertConfig(**sizes, attn_implementation="eager"))

        def forward(self, z, x, valid):
            bias = (1 - valid[:, None, None].to(z)) * torch.finfo(z.dtype).min
            result = self.block(z / 2 + x, bias)
            return result[0] if isinstance(result, tuple) else result

    lengths = [7, 2, 4]
    valid = (torch.arange(7) < torch.tensor(lengths)[:, None]).long()
    x = torch.randn(3, 7, 16).double().masked_fill(valid[..., None] == 0, torch.nan)
    layer = deq.DEQ(Cell(), deq.Broyden(tol=1e-3), mask=lambda x, valid: valid).double().eval()
    together, gradient = solved(layer, x, valid)
    for k, length in enumerate(lengths):
        alone, share = solved(layer, x[k : k + 1, :length], valid[k : k + 1, :length])
        assert_close(
            (together.value[k, :length], together.steps[k]), (alone.value[0], alone.steps[0])
        )
        gradient = gradient - share
    assert gradient.abs().max() < 1e-7


def test_a_llama_block_that_writes_to_its_cache_is_told():
    from transformers import DynamicCache, LlamaConfig, LlamaModel

    sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 32}
    model = LlamaModel(
        LlamaConfig(**sizes, num_hidden_layers=1, vocab_size=8, initializer_range=0.1)
    )
    x, block = torch.randn(1, 1, 16), model.layers[0]
    names = inspect.signature(block.forward).parameters
    keyword = "cache" if "cache" in names else "past_key_values"  # It depends on the release.
    places = model.rotary_emb(x, torch.zeros(1, 1, dtype=torch.long))

    def cell(z, x, cache):
        u = (x + z) / 2
        return x + block(u, position_embeddings=places, **{keyword: cache}) - u

    with torch.no_grad():
        assert deq.DEQ(cell).solve(x, None).converged.all()
        with pytest.warns(RuntimeWarning, match="cache"):
            assert not deq.DEQ(cell).solve(x, DynamicCache()).converged.any()

        def cropping(z, x, cache):  # as the manual advises
            result = cell(z, x, cache)
            cache.crop(-1)
            return result

        cell(x, x, cache := DynamicCache())
        past = copy.deepcopy(cache)
        found = deq.DEQ(cropping, strict=True)(x, cache)
        assert_close(cell(found, x, past), found, rtol=0, atol=1e-3)
