"""Few-shot learning: a shared embedding, and a batch of tasks that each fit their own classifier.

A task is five random digits with one example each. Evaluation uses images never seen in training.
"""

import torch
from common import Split, accuracy, digits, fit, plot
from torch import Tensor, nn

import deq

WAYS, QUERIES = 5, 5


def tasks(data: Split, count: int) -> Tensor:
    """Images as `(task, 1 + QUERIES, WAYS, pixels)`."""
    x, y = data
    classes = torch.rand(count, 10).argsort(1)[:, :WAYS].flatten()
    chosen = torch.multinomial((y == classes[:, None]).float(), 1 + QUERIES)
    return x[chosen].unflatten(0, (count, WAYS)).transpose(1, 2)


def query_logits(embed: nn.Module, images: Tensor) -> Tensor:
    features = embed(images)

    def support_loss(w: Tensor) -> Tensor:  # one value for each task
        log_likelihood = (features[:, 0] @ w).log_softmax(2).diagonal(dim1=1, dim2=2)
        return 0.05 * w.square().sum((1, 2)) - log_likelihood.mean(1)

    w0 = torch.zeros(len(images), features.shape[-1], WAYS)
    solver = deq.LBFGS(max_steps=15, tol=1e-3)
    w = deq.minimize(support_loss, w0, solver=solver, backward=deq.QNBO(steps=6)).value
    return (features[:, 1:] @ w[:, None]).flatten(0, 2)


def main() -> list[float]:
    train, test = digits()
    embed, held_out, scores = nn.Sequential(nn.Linear(64, 32), nn.Tanh()), tasks(test, 100), []

    def labels(logits: Tensor) -> Tensor:
        return torch.arange(len(logits)) % WAYS

    def loss() -> Tensor:
        logits = query_logits(embed, tasks(train, 16))
        return nn.functional.cross_entropy(logits, labels(logits))

    for _ in range(5):
        with torch.no_grad():
            logits = query_logits(embed, held_out)
        scores.append(accuracy(logits, labels(logits)))
        fit(embed, loss, 12)
    curves = {"qNBO": (range(0, 60, 12), scores)}
    plot("few_shot", curves, xlabel="outer steps", ylabel="5-way 1-shot accuracy")
    return scores


if __name__ == "__main__":
    print("accuracy as training goes on:", ", ".join(f"{score:.1%}" for score in main()))
