"""A transformer block, with dropout and a padding mask, as an equilibrium.

The task is to name the most frequent token in sequences of varying length.
"""

import torch
from common import accuracy, fit
from torch import Tensor, nn

import deq


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layer = nn.TransformerEncoderLayer(width, 2, 2 * width, dropout=0.05, batch_first=True)

    def forward(self, z: Tensor, x: Tensor, padding: Tensor) -> Tensor:
        return self.layer(z / 2 + x, src_key_padding_mask=padding)


class Model(nn.Module):
    def __init__(self, tokens: int = 3, width: int = 16) -> None:
        super().__init__()
        self.embed, self.head = nn.Embedding(tokens, width), nn.Linear(width, tokens)
        self.deq = deq.DEQ(Block(width), deq.Anderson(max_steps=10, tol=1e-3), deq.SHINE(refine=2))

    def forward(self, tokens: Tensor, padding: Tensor) -> Tensor:
        return self.head(self.deq(self.embed(tokens), padding=padding)[:, 0])


def draw(count: int) -> tuple[Tensor, Tensor, Tensor]:
    tokens = torch.randint(3, (count, 9))
    padding = torch.arange(9) >= torch.randint(3, 10, (count, 1))
    counts = (nn.functional.one_hot(tokens) * ~padding[:, :, None]).sum(1)
    return tokens, padding, counts.argmax(1)


def main() -> float:
    model = Model()

    def loss() -> Tensor:
        tokens, padding, labels = draw(64)
        return nn.functional.cross_entropy(model(tokens, padding), labels)

    fit(model, loss, 200, lr=5e-3)
    tokens, padding, labels = draw(500)
    return accuracy(model.eval()(tokens, padding), labels)


if __name__ == "__main__":
    print(f"accuracy on new sequences {main():.1%}")
