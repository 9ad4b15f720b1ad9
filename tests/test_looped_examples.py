"""The examples of looped models: mazes, and a pretrained block."""

import importlib
import json
import lzma
import os
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

ROOT = Path(__file__).parents[1]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module


@pytest.mark.parametrize("size", [2, 7, 14])
def test_a_maze_is_a_tree_and_its_target_the_path(example, size):
    csgraph, data = pytest.importorskip("scipy.sparse.csgraph"), example("examples.mazes.data")
    for seed in "abc":
        maze, path = data.make_maze(size, seed)
        links = torch.zeros(size**2, size**2)
        for row, column, way in maze[..., :4].nonzero().tolist():
            down, right = data.MOVES[way]
            links[row * size + column, (row + down) * size + column + right] = 1
        distances = torch.from_numpy(csgraph.shortest_path(links.numpy()))
        assert (
            links.equal(links.T) and links.sum() == 2 * (size**2 - 1) and distances.isfinite().all()
        )
        a, b = maze[..., 4].flatten().nonzero().flatten()
        assert path.flatten().bool().equal(distances[a] + distances[b] == distances[a, b])


@pytest.mark.slow
def test_mazes_are_learned_through_the_command_and_drawn(example, command):
    sizes = ("--data.init_args.held_out=20", "--data.init_args.test_sizes=[7,10]")
    for name, steps in (("looped", 3000), ("untied", 2), ("once", 2)):
        config = ROOT / f"examples/mazes/{name}.yaml"
        command("-c", config, *sizes, f"--trainer.max_steps={steps}", f"--run.name={name}")
    words = ("validate", "runs/looped", "-c", "runs/looped/config.yaml", "--split=test", "--json")
    larger = json.loads(command(*words, "--budgets", "1").out)["loaders"]["10"]
    assert larger["solved"] > 0.7 and larger["budgets"]["1"]["steps"] <= larger["steps"]
    example("examples.mazes.plot").main(["runs/looped", "runs/untied", "runs/once"])
    assert Path("plots/mazes.png").exists()


def tiny_model(kind):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}
    sizes |= {"vocab_size": 50, "initializer_range": 0.2, "bos_token_id": 1, "eos_token_id": 1}
    if kind == "llama":
        sizes |= {"intermediate_size": 32, "num_key_value_heads": 1}
    return transformers.AutoModelForCausalLM.from_config(
        transformers.AutoConfig.for_model(kind, **sizes)
    ).eval()


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_looped_block_writes_the_same_with_a_cache_and_with_padding(example, kind):
    model, module = tiny_model(kind), example("looped_block")
    ids, mask = torch.randint(2, 50, (2, 5)), torch.tensor([[1] * 5, [0, 0, 1, 1, 1]])
    prompts = {"input_ids": ids, "attention_mask": mask}
    plain = module.write(model, prompts, 12)
    looped = module.loop_middle_block(model)
    cached = module.write(model, prompts, 12)
    assert cached.equal(module.write(model, prompts, 12, use_cache=False)) and not cached.equal(
        plain
    )
    alone = module.write(model, {name: part[1:, 2:] for name, part in prompts.items()}, 12)
    assert alone[0].equal(cached[1, 2:])

    batch = {"input_ids": ids, "attention_mask": mask.flip(1)}
    before = module.loss_of(model, batch)
    assert_close(
        module.loss_of(model, batch | {"input_ids": ids * batch["attention_mask"]}), before
    )
    module.fine_tune(model, looped, [batch] * 10, lr=3e-3)
    assert module.loss_of(model, batch) < before


@pytest.mark.slow
@pytest.mark.skipif("DEQ_DOWNLOADS" not in os.environ, reason="set DEQ_DOWNLOADS to fetch a model")
def test_a_pretrained_model_is_looped_and_fine_tuned(example, reference_data, tmp_path):
    text = lzma.decompress((reference_data / "data/shakespeare.txt.xz").read_bytes())
    (tmp_path / "book.txt").write_bytes(text)
    found = example("looped_block").main(str(tmp_path / "book.txt"), steps=10)
    assert found["same"] and found["looped and fine-tuned"] < found["looped"]
