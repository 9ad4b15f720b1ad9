"""`torch.func`, forward mode and vectorised Jacobians, against long plain unrolling."""

import functools

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, functional
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp, vjp, vmap
from torch.testing import assert_close

import deq
from tests.problems import (
    DOUBLE,
    Contraction,
    Pairing,
    each_backward,
    iterated,
    pairings,
    square_loss,
    value_and_gradient,
)
from tests.tiers import slow

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*torch.jit"),
    pytest.mark.usefixtures("compiler"),  # A weight's per-sample gradient is an outer product.
]
close = functools.partial(assert_close, rtol=1e-6, atol=1e-7)


def cell(z, x, weight):
    return torch.tanh(z @ weight + x)


def unrolled(x, weight):
    return iterated(cell, torch.zeros_like(x), x, weight, steps=30)


def loss(f):
    return lambda x, weight: square_loss(f(x, weight))


def spread(tensor, *factors):
    """A stack whose members need different numbers of steps."""
    return torch.stack([tensor * factor for factor in factors or (1.0, -0.1, 1.3)])


def dual(f, x, w):
    with forward_ad.dual_level():
        return tuple(forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.cos()), w)))


def backward_after_vmap(f, x, w):
    x, w = spread(x).requires_grad_(), spread(w).requires_grad_()
    first = torch.autograd.grad(vmap(loss(f))(x, w).sum(), (x, w), create_graph=True)
    return first, torch.autograd.grad(first[0].square().sum(), w)


def vmap_over_autograd(f, x, w):
    z = f(x := x.clone().requires_grad_(), w)
    return vmap(lambda v: torch.autograd.grad(z, x, v))(spread(x.detach()))


def backward_after_grad(f, x, w):
    w = w.clone().requires_grad_()
    return torch.autograd.grad(grad(loss(f))(x, w).square().sum(), w)


TRANSFORMS = {
    "grad": lambda f, x, w: grad(loss(f), (0, 1))(x, w),
    "vjp": lambda f, x, w: vjp(f, x, w)[1](x.cos()),
    "jvp": lambda f, x, w: jvp(f, (x, w), (x.cos(), w.T)),
    "dual level": dual,
    "vmap over inputs": lambda f, x, w: vmap(f, (0, None))(spread(x), w),
    "vmap over weights": lambda f, x, w: vmap(f, (None, 0))(x, spread(w)),
    "vmap twice": lambda f, x, w: vmap(vmap(f, (1, None)), (None, 0))(
        spread(x, 1, 3).transpose(0, 1), spread(w)
    ),
    "jacrev": lambda f, x, w: jacrev(f, (0, 1))(x, w),
    "jacfwd": lambda f, x, w: jacfwd(f, (0, 1))(x, w),
    "hessian": lambda f, x, w: hessian(loss(f), (0, 1))(x, w),
    "hessian under no_grad": lambda f, x, w: torch.no_grad()(hessian(loss(f)))(x, w),
    "jacfwd twice": lambda f, x, w: jacfwd(jacfwd(loss(f)))(x, w),
    "jacrev twice": lambda f, x, w: jacrev(jacrev(loss(f), 1))(x, w),
    "jacrev of jacfwd": lambda f, x, w: jacrev(jacfwd(loss(f)), 1)(x, w),
    "third order": lambda f, x, w: jacfwd(hessian(loss(f)))(x[:1], w),
    "per-sample gradients": lambda f, x, w: vmap(grad(loss(f), 1), (0, None))(x[:, None], w),
    "grad of vmap": lambda f, x, w: grad(lambda w: vmap(loss(f), (None, 0))(x, w).sum())(spread(w)),
    "vmap of jacrev": lambda f, x, w: vmap(jacrev(f), (None, 0))(x, spread(w)),
    "jacrev of vmap": lambda f, x, w: jacrev(vmap(f, (0, None)), 1)(spread(x), w),
    "jacfwd of vmap": lambda f, x, w: jacfwd(vmap(f, (0, None)), 1)(spread(x), w),
    "backward after vmap": backward_after_vmap,
    "backward after grad": backward_after_grad,
    "vmap over autograd": vmap_over_autograd,
    "vectorised jacobian": lambda f, x, w: functional.jacobian(f, (x, w), vectorize=True),
    "vectorised hessian": lambda f, x, w: functional.hessian(loss(f), (x, w), vectorize=True),
    "vectorised forward jacobian": lambda f, x, w: functional.jacobian(
        f, (x, w), vectorize=True, strategy="forward-mode"
    ),
}


def compare(name, f):
    x, weight = torch.randn(2, 3, dtype=DOUBLE), Contraction(3, 0.4).weight.detach()
    close(TRANSFORMS[name](f, x, weight), TRANSFORMS[name](unrolled, x, weight))


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(
    "pairing",
    [
        Pairing(deq.Broyden(), deq.Implicit()),
        *slow(
            Pairing(deq.Anderson(), deq.Implicit(deq.GMRES(precondition=True))),
            Pairing(deq.Picard(max_steps=30, tol=0), deq.Implicit(deq.Broyden())),
            Pairing(deq.Picard(tol=1e-14), deq.Unrolled()),
        ),
    ],
    ids=["implicit", "preconditioned", "no tolerance", "unrolled"],
)
def test_each_transform_matches_unrolling(name, pairing):
    compare(name, lambda x, w: pairing.layer(lambda z, x: cell(z, x, w))(x))


@pairings(lambda pairing: pairing.exact and pairing.solver.max_steps == 50)
def test_every_exact_pairing_under_transforms(pairing):
    x, weight = torch.randn(2, 3, dtype=DOUBLE), Contraction(3, 0.4).weight.detach()
    if isinstance(pairing.backward, deq.Unrolled):
        pairing = pairing.with_solvers(max_steps=3)

    def f(x):
        return pairing.layer(lambda z, x: cell(z, x, weight))(x)

    expected = torch.stack([functional.jacobian(f, row) for row in spread(x)])
    close(vmap(jacrev(f))(spread(x)), expected)
    close(jacfwd(f)(x), expected[0])


def root(x, w):
    return deq.root_find(lambda z: z - cell(z, x, w), torch.zeros_like(x)).value


def minimum(x, w):
    def energy(z):
        return (z.square() / 2 - (z @ w + x).cos()).sum(1)

    return deq.minimize(energy, torch.zeros_like(x)).value


@pytest.mark.parametrize(
    "name", ["hessian", "per-sample gradients", *slow("dual level", "jacfwd twice", "grad of vmap")]
)
def test_roots_and_minima(name):
    compare(name, root)
    x, w = torch.randn(2, 3, dtype=DOUBLE), Contraction(3, 0.4).weight.detach()

    def descent(x, w):
        return iterated(lambda z: -(z @ w + x).sin() @ w.T, torch.zeros_like(x), steps=20)

    close(TRANSFORMS[name](minimum, x, w), TRANSFORMS[name](descent, x, w))


def test_vmap_stops_each_member_early_and_reports_on_it():
    layer, x = deq.DEQ(Contraction()), spread(torch.randn(2, 6, dtype=DOUBLE), 0.0, 1, 30)

    def figures(x):
        solution = layer.solve(x, iterates=(2,))
        assert solution.evaluations < 25
        return solution.value, solution.steps, solution.status, solution.iterates[0]

    close(vmap(figures)(x), tuple(map(torch.stack, zip(*map(figures, x)))))


def test_an_ensemble_of_modules_with_nested_states_and_dropout():
    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            self.linear = nn.utils.parametrizations.weight_norm(nn.Linear(3, 3, dtype=DOUBLE))

        def forward(self, z, x):
            mask = nn.functional.dropout(torch.ones_like(x["a"]))
            return {"a": torch.tanh(self.linear(z["a"]) * mask / 4 + x["a"]), "b": mask}

    layers = [deq.DEQ(Cell(), strict=True) for _ in range(2)]
    x = dict.fromkeys("ab", torch.randn(5, 3, dtype=DOUBLE))
    weights, _ = torch.func.stack_module_state(layers)
    z = vmap(lambda w: functional_call(layers[0], w, (x,)), randomness="different")(weights)
    assert not z["b"][0].equal(z["b"][1])
    for layer, a, mask in zip(layers, z["a"], z["b"]):
        close(a, torch.tanh(layer.cell.linear(a) * mask / 4 + x["a"]))


@each_backward(lambda pairing: not pairing.exact)
def test_an_approximate_method_gives_its_own_gradient_and_refuses_the_rest(pairing):
    layer, x = pairing.layer(Contraction()), torch.randn(3, 6, dtype=DOUBLE)

    def f(x):
        return square_loss(layer(x))

    close(vmap(grad(f))(x[:, None])[:, 0], value_and_gradient(layer, x)[1])
    with pytest.raises(NotImplementedError, match="no forward mode"):
        jvp(f, (x,), (x,))
    for twice in (hessian(f), jacrev(jacrev(f)), lambda x: grad(f)(x).sum().backward()):
        with pytest.raises(RuntimeError, match="up to order 1"):
            twice(x)


def test_an_order_beyond_what_was_prepared_raises():
    layer = deq.DEQ(Contraction(), backward=deq.Implicit(max_order=1))
    x = torch.randn(2, 1, 6, dtype=DOUBLE, requires_grad=True)
    (first,) = torch.autograd.grad(vmap(layer)(x).square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="max_order=2"):
        first.sum().backward()
