"""The curse of unrolling (Scieur et al., 2022), for ridge regression on breast cancer.

The faster a method minimises, the more the error of its unrolled Jacobian grows before it falls.
That takes a Jacobian with weight on the large eigenvalues. Here the uncentred features and labels
give it some, and the effect all but vanishes with the paper's `--penalty 1e-3`.
"""

import argparse
import dataclasses

import torch
from common import plot
from sklearn.datasets import load_breast_cancer
from torch import Tensor

import deq

STEPS = (1, 2, 3, 5, 8, 12, 20, 30, 50, 80, 130, 200)


def main(penalty: float = 1e-2) -> dict[str, list[float]]:
    x, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    x = x / x.amax(0)
    x = x / torch.linalg.matrix_norm(x, 2)
    gram, target = x.T @ x, x.T @ (4.0 - 2 * y).double()  # labels 2 and 4, not centred
    theta, w0 = torch.tensor(penalty, dtype=torch.float64), torch.zeros_like(target)

    def ridge(w: Tensor, theta: Tensor) -> Tensor:
        return (w @ gram @ w + theta * w @ w) / 2 - target @ w

    def jacobian(solver: deq.Solver, steps: int) -> Tensor:
        solver = dataclasses.replace(solver, max_steps=steps, tol=0, keep_best=False)

        def solve(theta: Tensor) -> Tensor:
            return deq.minimize(ridge, w0, (theta,), solver=solver, backward=deq.Unrolled()).value

        return torch.autograd.functional.jvp(solve, theta, torch.ones_like(theta))[1]

    hessian = gram + theta * torch.eye(30)
    exact = -torch.linalg.solve(hessian @ hessian, target)
    eigenvalues = torch.linalg.eigvalsh(hessian)
    bounds = (eigenvalues[0].item(), eigenvalues[-1].item())
    solvers = {
        "descent, step 1/L": deq.GradientDescent(step_size=1 / bounds[1]),
        "descent, step 2/(ℓ+L)": deq.GradientDescent(bounds=bounds),
        "Chebyshev": deq.Chebyshev(bounds=bounds),
        "Sobolev": deq.Sobolev(bounds=bounds),
        "Sobolev, asymptotic": deq.Sobolev(bounds=bounds, asymptotic=True),
    }
    errors = {
        name: [((jacobian(solver, k) - exact).norm() / exact.norm()).item() for k in STEPS]
        for name, solver in solvers.items()
    }
    curves = {name: (STEPS, values) for name, values in errors.items()}
    axes = {"xscale": "log", "yscale": "log", "ylim": (1e-3, None)}
    plot("curse_of_unrolling", curves, xlabel="steps", ylabel="Jacobian error ÷ its start", **axes)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--penalty", type=float, default=1e-2, help="as a share of the top eigenvalue"
    )
    for name, values in main(parser.parse_args().penalty).items():
        print(f"{name}: the error peaks at {max(values):.2f} and ends at {values[-1]:.1e}")
