"""A graph network. Nodes exchange messages, so the whole graph is one problem: `batched=False`.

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

    def forward(self, z: Tensor, x: Tensor, edges: Tensor) -> Tensor:
        return torch.tanh(x.index_add(0, edges[1], self.linear(z)[edges[0]]))


def chains(count: int, length: int = 8) -> tuple[Tensor, Tensor, Tensor]:
    labels = torch.randint(2, (count,)).repeat_interleave(length)
    nodes = torch.arange(count * length)
    features = ((2 * labels - 1) * (nodes % length == 0)).float()[:, None]
    targets = nodes[nodes % length > 0]
    return features, torch.stack([targets - 1, targets]), labels


def main() -> float:
    embed, head = nn.Linear(1, 16, bias=False), nn.Linear(16, 2)
    layer = deq.DEQ(Messages(16), deq.Picard(), batched=False)

    def logits(features: Tensor, edges: Tensor) -> Tensor:
        return head(layer(embed(features), edges))

    *graph, labels = chains(20)
    model = nn.ModuleList([embed, layer, head])
    fit(model, lambda: nn.functional.cross_entropy(logits(*graph), labels), 40, 2e-2)
    *graph, labels = chains(50)
    return accuracy(logits(*graph), labels)


if __name__ == "__main__":
    print(f"node accuracy on new chains {main():.1%}")
