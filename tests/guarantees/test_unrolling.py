"""The derivative of a solver's steps is near the solution's, or a warning says that it isn't."""

import warnings

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import deq
from tests.problems import DOUBLE

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Case:
    """`z = tanh(Wz + x)`, where `W` is a rotation times `gain`, with a loss of `v · z`."""

    def __init__(self, gain, width=4):
        self.weight = gain * torch.linalg.qr(torch.randn(width, width, dtype=DOUBLE))[0]
        self.x = (0.05 * torch.randn(1000, width, dtype=DOUBLE)).requires_grad_()
        self.v = torch.randn_like(self.x)

    def __call__(self, z, x):
        return torch.tanh(z @ self.weight.T + x)

    def worst_error(self, z, gradient):
        """Against a dense solve, over the samples that were solved."""
        z = z.detach()
        slope = 1 - self(z, self.x.detach()) ** 2
        matrix = torch.eye(z.shape[1], dtype=DOUBLE) - slope[:, :, None] * self.weight
        exact = slope * torch.linalg.solve(matrix.mT, self.v)
        solved = (self(z, self.x) - z).norm(dim=1) < 1e-3 * z.norm(dim=1)
        return ((gradient - exact).norm(dim=1) / exact.norm(dim=1))[solved].max()


def unstable(solver):
    case = Case(0.995)
    case.weight = (case.weight * torch.linspace(1, 0.9, 4, dtype=DOUBLE)) @ case.weight.T
    return case, deq.DEQ(case, solver(tol=1e-4, max_steps=19), deq.Unrolled())


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_gradient_that_the_steps_have_blown_up_is_told(solver, checkpointed):
    case, layer = unstable(solver)
    with warnings.catch_warnings(action="ignore"):  # A few of the samples may be unsolved.
        z = checkpoint(layer, case.x, use_reentrant=False) if checkpointed else layer(case.x)
    with pytest.warns(RuntimeWarning, match="so sensitive"):
        (gradient,) = torch.autograd.grad(z, case.x, case.v)
    assert case.worst_error(z, gradient) > 10


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"tol": 0, "max_steps": 30}])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_good_unrolled_gradient_gives_no_warning(solver, options, scale):
    case = Case(0.6, width=12)
    z = deq.DEQ(case, solver(**options), deq.Unrolled())(case.x)
    z.backward(scale * case.v)
    assert case.worst_error(z, case.x.grad / scale) < 0.1


def test_a_large_unrolled_gradient_that_is_right_gives_no_warning():
    x = torch.rand(8, 1, dtype=DOUBLE).add(1).requires_grad_()
    z = deq.root_find(
        lambda z: 1e-3 * z - x, torch.zeros_like(x), backward=deq.Unrolled(), batched=True
    ).value
    z.sum().backward()
    assert_close(x.grad, torch.full_like(x, 1e3))


def test_unrolled_gradients_of_gradients_give_no_warning():
    case = Case(0.6, width=3)
    layer = deq.DEQ(case, deq.Broyden(tol=0, max_steps=8), deq.Unrolled())
    assert torch.autograd.gradgradcheck(layer, case.x[:2].detach().requires_grad_())
    z = layer(case.x)
    (slope,) = torch.autograd.grad(z.sum(), case.x, create_graph=True)
    # The second pass reaches the steps both through `z` and, far more strongly, past it.
    (1e-12 * z.sum() + slope.square().sum()).backward()


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson])
def test_a_residual_loss_beside_a_loss_that_is_met_gives_no_warning(solver):
    case = Case(0.3, width=8)
    solution = deq.DEQ(case, solver(), deq.Unrolled(), train_steps=5).solve(case.x)
    (deq.residual_loss(solution) + (solution.value - 2).relu().sum()).backward()
    assert case.x.grad.any()


@pytest.mark.parametrize("scale", [1e-18, 1, 1e15])
@pytest.mark.parametrize("line_search", [False, True])
def test_broydens_unrolled_gradient_is_the_same_at_any_scale(scale, line_search):
    """Squares of its residuals may underflow, as when a ReLU's solution is zero."""
    case = Case(0.5)
    weight, x = case.weight.float(), (scale * case.x[:8].detach().float()).requires_grad_()
    solver = deq.Broyden(tol=1e-3, line_search=line_search)
    deq.DEQ(lambda z, x: z @ weight.T + x, solver, deq.Unrolled())(x).sum().backward()
    exact = torch.linalg.solve((torch.eye(4) - weight).T, torch.ones(4))
    assert_close(x.grad, exact.expand(8, 4), rtol=0.1, atol=0.1)
