"""A graph network. Nodes exchange messages, so `sample_index` makes each graph one problem.

Only the first node of each chain knows the chain's label. The equilibrium carries it to the rest.
"""

import torch
from common import accuracy, fit
from torch import Tensor, nn

import deq


class Messages(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(width, width, bias=False)

    def forward(self, z: Tensor, x: Tensor, edges: Tensor, batch: Tensor) -> Tensor:
        return torch.tanh(x.index_add(0, edges[1], self.linear(z)[edges[0]]))


def chains(count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Chains of 2 to 8 nodes in one batch: features, edges, each node's chain, and its label."""
    batch = torch.repeat_interleave(torch.randint(2, 9, (count,)))
    labels, is_first = torch.randint(2, (count,))[batch], batch != batch.roll(1)
    features = ((2 * labels - 1) * is_first).float()[:, None]
    targets = torch.arange(len(batch))[~is_first]
    return features, torch.stack([targets - 1, targets]), batch, labels


def main() -> float:
    embed, head = nn.Linear(1, 16, bias=False), nn.Linear(16, 2)
    layer = deq.DEQ(Messages(16), deq.Picard(), sample_index=lambda x, edges, batch: batch)

    def logits(features: Tensor, edges: Tensor, batch: Tensor) -> Tensor:
        return head(layer(embed(features), edges, batch))

    *graph, labels = chains(20)
    model = nn.ModuleList([embed, layer, head])
    fit(model, lambda: nn.functional.cross_entropy(logits(*graph), labels), 40, 2e-2)
    *graph, labels = chains(50)
    return accuracy(logits(*graph), labels)


if __name__ == "__main__":
    print(f"node accuracy on new chains {main():.1%}")
