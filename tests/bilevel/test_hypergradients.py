"""Hypergradients against closed forms: the problems of Grazzi et al. (2020) and of qNBO."""

import pytest
import torch
from torch.linalg import solve

import deq
from tests.problems import DOUBLE, relative_error

_random = torch.Generator().manual_seed(0)
X, X_VAL = torch.randn(2, 20, 8, dtype=DOUBLE, generator=_random)
Y, Y_VAL = torch.randn(2, 20, dtype=DOUBLE, generator=_random)
EYE = torch.eye(8, dtype=DOUBLE)
A = X.T @ X / 20 + EYE


def kernel(a, b, gamma):
    return (-((a[:, None] - b) ** 2 * gamma).sum(2)).exp()


def misfit(prediction, target):
    return (prediction - target).square().sum() / 2


# Each is the inner objective, its minimiser, the outer objective and the hyperparameters' shape.
PROBLEMS = {
    "ridge": (
        lambda w, t: misfit(X @ w, Y) + t.exp() * (w @ w) / 2,
        lambda t: solve(X.T @ X + t.exp() * EYE, X.T @ Y),
        lambda w, t: misfit(X_VAL @ w, Y_VAL),
        (),
    ),
    "kernel ridge": (
        lambda w, t: w @ (kernel(X, X, t[1:]) @ w + t[0] * w) / 2 - w @ Y,
        lambda t: solve(kernel(X, X, t[1:]) + t[0] * torch.eye(20), Y),
        lambda w, t: misfit(kernel(X_VAL, X, t[1:]) @ w, Y_VAL),
        (9,),
    ),
    "biased regularisation": (
        lambda w, t: misfit(X @ w, Y) + misfit(w, t),
        lambda t: solve(X.T @ X + EYE, X.T @ Y + t),
        lambda w, t: misfit(X_VAL @ w, Y_VAL),
        (8,),
    ),
    "hyper-representation": (
        lambda w, t: misfit(X @ t @ w, Y) + w @ w,
        lambda t: solve(t.T @ X.T @ X @ t + 2 * EYE[:5, :5], t.T @ X.T @ Y),
        lambda w, t: misfit(X_VAL @ t @ w, Y_VAL),
        (8, 5),
    ),
    "qnbo": (
        lambda w, t: w @ A @ w / 2 - t @ w,
        lambda t: solve(A, t),
        lambda w, t: misfit(t, Y[:8]) + w @ A @ w / 2,
        (8,),
    ),
}


def error(name, make):
    """The relative error of the hypergradient from `make(bounds) -> (solver, backward)`."""
    inner, closed_form, outer, shape = PROBLEMS[name]
    torch.manual_seed(0)
    theta = (0.05 + 0.4 * torch.rand(shape, dtype=DOUBLE)).requires_grad_()
    w0 = torch.zeros_like(closed_form(theta))
    solver, backward = make(deq.spectrum_bounds(inner, w0, (theta,)))
    options = {"solver": solver, "backward": backward, "outer_loss": lambda w: outer(w, theta)}
    found = deq.minimize(inner, w0, (theta,), **options).value
    ours, exact = (
        torch.autograd.grad(outer(w, theta), theta)[0] for w in (found, closed_form(theta))
    )
    return relative_error(ours, exact)


def fixed_point_method(bounds, **options):
    return deq.Implicit(deq.Picard(damping=2 / sum(bounds), **options))


EXACT = {
    "cg": lambda bounds: (deq.LBFGS(), deq.Implicit(deq.CG())),
    "normal equations": lambda bounds: (deq.SR1(), deq.Implicit(deq.CG(normal_equations=True))),
    "fixed point": lambda bounds: (deq.LBFGS(), fixed_point_method(bounds, max_steps=500)),
    "itd": lambda bounds: (deq.HeavyBall(bounds=bounds), deq.Unrolled()),
    "itd, sobolev": lambda bounds: (deq.Sobolev(bounds=bounds), deq.Unrolled()),
    "shine, refined": lambda bounds: (deq.LBFGS(), deq.SHINE(refine=40)),
    "shine, refined by cg": lambda bounds: (deq.SR1(), deq.SHINE(refine=deq.CG())),
    "jacobian-free, refined": lambda bounds: (deq.LBFGS(), deq.JacobianFree(refine=deq.CG())),
    "qnbo, bfgs": lambda bounds: (deq.LBFGS(), deq.QNBO(steps=200)),
    "qnbo, sr1": lambda bounds: (deq.SR1(), deq.QNBO(steps=25)),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("method", EXACT)
def test_exact_methods_match_the_closed_form(name, method):
    assert error(name, EXACT[method]) < 1e-6


@pytest.mark.parametrize("name", list(PROBLEMS)[1:4])
def test_cg_beats_fixed_point_which_beats_itd(name):
    steps = {"max_steps": 25, "tol": 0, "keep_best": False}

    def after_descent(backward):
        return error(name, lambda b: (deq.GradientDescent(bounds=b, **steps), backward(b)))

    cg = after_descent(lambda bounds: deq.Implicit(deq.CG(**steps)))
    fixed = after_descent(lambda bounds: fixed_point_method(bounds, **steps))
    itd = after_descent(lambda bounds: deq.Unrolled())
    assert cg < fixed
    if name == "biased regularisation":  # the Hessian is constant, so both sum the same series
        assert fixed == pytest.approx(itd, rel=1e-6)
    else:
        assert fixed < itd


@pytest.mark.parametrize(
    ("name", "direction"),
    [("ridge", "hyperparameter"), ("ridge", "loss"), ("biased regularisation", "loss")],
)
def test_opa_improves_shine(name, direction):
    def shine(**options):
        return error(name, lambda _: (deq.LBFGS(memory=60, tol=1e-6, **options), deq.SHINE()))

    assert shine(opa_every=2, opa_direction=direction) < shine() / 2


def test_one_step_of_qnbo_is_shine():
    shine, qnbo = (
        error("qnbo", lambda _, b=b: (deq.LBFGS(), b)) for b in (deq.SHINE(), deq.QNBO(1))
    )
    assert shine == qnbo < error("qnbo", lambda _: (deq.LBFGS(), deq.JacobianFree())) / 2


def test_qnbo_follows_algorithm_3():
    """BFGS from a fixed `H₀`, with each pair along `H v`."""
    v, inverse = Y[:8], 0.3 * EYE
    for _ in range(3):
        s = inverse @ v
        left = EYE - torch.outer(s, A @ s) / (s @ A @ s)
        inverse = left @ inverse @ left.T + torch.outer(s, s) / (s @ A @ s)
    theta = torch.ones(8, dtype=DOUBLE, requires_grad=True)
    options = {"solver": deq.LBFGS(initial_scale=0.3), "backward": deq.QNBO(steps=4)}
    w = deq.minimize(PROBLEMS["qnbo"][0], 0 * v, (theta,), **options).value
    torch.testing.assert_close(torch.autograd.grad(w, theta, v)[0], inverse @ v)


@pytest.mark.parametrize("backward", [deq.Implicit(), deq.SHINE(), deq.QNBO(3), deq.Unrolled()])
def test_tasks_solved_in_a_loop_keep_their_own_objective(backward):
    theta, total = torch.ones((), dtype=DOUBLE, requires_grad=True), 0
    for c in (0.7, 3.3):
        found = deq.minimize(
            lambda w: c * (w - 1) ** 2 + theta * w**2,  # noqa: B023
            0 * theta.detach(),
            solver=deq.LBFGS(tol=0, max_steps=6),
            backward=backward,
        )
        total = total + found.value  # c / (c + θ)
    assert torch.autograd.grad(total, theta)[0].item() == pytest.approx(
        -0.7 / 1.7**2 - 3.3 / 4.3**2
    )
