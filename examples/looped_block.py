"""Loop a middle block of a pretrained language model to its fixed point, and fine-tune it.

    python examples/looped_block.py book.txt

It needs `transformers`, and downloads the model. It scores held-out passages before and after, and
then writes with a key-value cache.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import torch
from language_model import read
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer, Cache

import deq


class ReadOnly:
    """A key-value cache that a block can attend to, but not add to. A solve calls the block many
    times for the same tokens, and each call must see the same past."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache

    def update(self, keys: Tensor, values: Tensor, layer: int, *_: Any, **__: Any) -> Any:
        if not self._cache.get_seq_length(layer):
            return keys, values
        past = self._cache.layers[layer]
        return torch.cat([past.keys, keys], -2), torch.cat([past.values, values], -2)


class Cell(nn.Module):
    """A pre-norm block adds to its input, so it has no fixed point. This takes the input out again
    and adds `x`. From `z = x`, the first step is the block as it was trained."""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, z: Tensor, x: Tensor, valid: Tensor, args: Any, keywords: Any) -> Tensor:
        u = (x + z) / 2
        return x + self.block(u, *args, **keywords) - u


class LoopedBlock(nn.Module):
    """Takes the place of a block. Its model sets `valid`, which says what is no padding."""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        # Plain iteration is causal: no position learns of a later one from the solver.
        solver = deq.Picard(max_steps=100, tol=1e-6, keep_best=False)
        backward = deq.Phantom(steps=2, damping=1.0)
        self.deq = deq.DEQ(
            Cell(block), solver, backward, train_steps=4, mask=lambda x, valid, *_: valid
        )
        self.valid: Tensor | None = None

    def forward(self, x: Tensor, *args: Any, **keywords: Any) -> Tensor:
        def guarded(value: Any) -> Any:
            return ReadOnly(value) if isinstance(value, Cache) else value

        valid = x.new_ones(x.shape[:2]) if self.valid is None else self.valid[:, -x.shape[1] :]
        reading = tuple(map(guarded, args)), {key: guarded(v) for key, v in keywords.items()}
        z = self.deq(x, valid.bool(), *reading, z0=x)
        if any(isinstance(value, Cache) for value in (*args, *keywords.values())):
            self.deq.cell(z, x, valid, args, keywords)  # The solution's keys and values are kept.
        return z


def loop_middle_block(model: Any) -> LoopedBlock:
    """Change a GPT-2 or Llama model in place."""
    body = model.base_model
    blocks = body.h if hasattr(body, "h") else body.layers
    blocks[len(blocks) // 2] = looped = LoopedBlock(blocks[len(blocks) // 2]).train(model.training)

    def note_padding(_: nn.Module, args: Any, keywords: Any) -> None:
        looped.valid = keywords.get("attention_mask")

    body.register_forward_pre_hook(note_padding, with_kwargs=True)
    return looped


def loss_of(model: Any, batch: Any) -> Tensor:
    labels = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
    return model(**batch, labels=labels, use_cache=False).loss


def fine_tune(model: Any, looped: LoopedBlock, batches: Iterator[Any], lr: float = 3e-4) -> None:
    """Only the looped block learns. The residual loss keeps it converging."""
    model.requires_grad_(False).train()
    optimizer, solutions = torch.optim.AdamW(looped.requires_grad_().parameters(), lr), []
    with looped.deq.register_solution_hook(lambda _, solution: solutions.append(solution)):
        for batch in batches:
            optimizer.zero_grad()
            (loss_of(model, batch) + 10 * deq.residual_loss(solutions.pop())).backward()
            optimizer.step()
    model.eval()


def write(model: Any, prompts: Any, tokens: int, use_cache: bool = True) -> Tensor:
    """Greedily, from prompts that are padded on the left."""
    lengths = {"max_new_tokens": tokens, "min_new_tokens": tokens}
    return model.generate(
        **prompts, **lengths, do_sample=False, use_cache=use_cache, pad_token_id=0
    )


def main(file: str, name: str = "distilbert/distilgpt2", steps: int = 60) -> dict[str, Any]:
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.eos_token
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    passages = [part.strip() for part in read(file).split("\n\n") if len(part.split()) > 3]
    if len(passages) < 64:
        raise SystemExit(f"{file} has {len(passages)} paragraphs, and this needs 64 or more")
    training, held_out = passages[:-32], passages[-32:]

    def encode(texts: list[str], side: str = "right") -> Any:
        options = {"padding": True, "padding_side": side, "truncation": True, "max_length": 48}
        return tokenizer(texts, return_tensors="pt", **options)

    def score(title: str) -> None:
        with torch.no_grad():
            losses[title] = float(loss_of(model, encode(held_out)))
        print(f"held-out loss, {title}: {losses[title]:.3f}", flush=True)

    losses: dict[str, float] = {}
    score("as pretrained")
    looped = loop_middle_block(model)
    score("looped")
    draws = torch.randint(len(training), (steps, 8)).tolist()
    fine_tune(model, looped, (encode([training[at] for at in draw]) for draw in draws))
    score("looped and fine-tuned")
    prompts = encode([" ".join(text.split(" ")[:n]) for text, n in zip(held_out, (3, 6))], "left")
    cached, uncached = (write(model, prompts, 16, use_cache) for use_cache in (True, False))
    print(*tokenizer.batch_decode(cached, skip_special_tokens=True), sep="\n---\n")
    print(f"the same tokens without the cache: {cached.equal(uncached)}")
    return losses | {"same": cached.equal(uncached)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", help="a text with blank lines between its paragraphs")
    parser.add_argument("--name", default="distilbert/distilgpt2", help="a GPT-2 or Llama model")
    parser.add_argument("--steps", type=int, default=60)
    main(**vars(parser.parse_args()))
