"""Small problems whose solutions and gradients are known by other means."""

import dataclasses

import pytest
import torch
from torch import nn

import deq

DOUBLE = torch.float64


class Contraction(nn.Module):
    """`tanh(Wz + x)`, with `‖W‖ = rate`."""

    def __init__(self, n=6, rate=0.6, dtype=DOUBLE, seed=0):
        super().__init__()
        weight = torch.randn(n, n, dtype=DOUBLE, generator=torch.Generator().manual_seed(seed))
        self.weight = nn.Parameter((weight * rate / torch.linalg.matrix_norm(weight, 2)).to(dtype))

    def forward(self, z, x):
        return torch.tanh(z @ self.weight.T + x)


def iterated(f, z, *args, steps=150):
    """The fixed point by plain iteration, which autograd differentiates by itself."""
    for _ in range(steps):
        z = f(z, *args)
    return z


def dense_system(cell, z, x):
    """`A = I − J` for each sample."""
    rows = [torch.func.jacrev(cell)(zi, xi) for zi, xi in zip(z.detach(), x.detach())]
    return torch.eye(z.shape[1], dtype=z.dtype) - torch.stack(rows).detach()


def dense_gradient(cell, z, x, v):
    """The gradient of `v·z` in `x`, by a dense solve."""
    u = torch.linalg.solve(dense_system(cell, z, x).mT, v)
    return torch.autograd.grad(cell(z.detach(), x), x, u)[0]


def relative_error(value, reference):
    return float(((value - reference).norm() / reference.norm()).detach())


def square_loss(z):
    return (z - 1).square().sum()


SOLVERS = {
    "broyden": deq.Broyden(),
    "broyden-search": deq.Broyden(line_search=True),
    "broyden-restart": deq.Broyden(memory=3),
    "adjoint": deq.AdjointBroyden(),
    "opa": deq.AdjointBroyden(opa_every=2),
    "anderson": deq.Anderson(memory=3),
    "picard": deq.Picard(max_steps=80),
    "reversible": deq.Reversible(beta=0.9),
    "newton": deq.Newton(),
    "newton-products": deq.Newton(dense_up_to=0),
}
BACKWARDS = {
    "implicit": deq.Implicit(),
    "implicit-broyden": deq.Implicit(deq.Broyden()),
    "implicit-normal": deq.Implicit(deq.CG(normal_equations=True)),
    "implicit-preconditioned": deq.Implicit(deq.GMRES(precondition=True)),
    "shine": deq.SHINE(),
    "shine-recompute": deq.SHINE(recompute=True),
    "shine-fallback-refine": deq.SHINE(fallback=1.8, refine=3),
    "shine-projected": deq.SHINE(project=True),
    "free": deq.JacobianFree(),
    "free-refine": deq.JacobianFree(refine=3),
    "phantom": deq.Phantom(),
    "unrolled": deq.Unrolled(),
}
QUICK = {
    ("broyden", "implicit"),
    ("broyden", "shine-recompute"),
    ("broyden", "free"),
    ("broyden", "unrolled"),
    ("broyden-search", "implicit-broyden"),
    ("broyden-restart", "shine"),
    ("adjoint", "implicit-preconditioned"),
    ("opa", "shine-fallback-refine"),
    ("anderson", "free-refine"),
    ("anderson", "implicit-normal"),
    ("picard", "phantom"),
    ("anderson", "shine-projected"),
    ("reversible", "unrolled"),
    ("newton", "implicit"),
}
# Unrolling Newton's inner solves gives first derivatives only, which test_grouping checks.
LIMITED = {("newton-products", "unrolled")}
REFUSED = {("opa", "unrolled")} | {
    (a, b)
    for a, solver in SOLVERS.items()
    for b, backward in BACKWARDS.items()
    if backward.needs_estimate and not solver.has_estimate and b != "shine-projected"
}


@dataclasses.dataclass(frozen=True)
class Pairing:
    solver: deq.Solver
    backward: deq.Backward

    def layer(self, cell, outer_loss=square_loss, **options):
        return deq.DEQ(cell, self.solver, self.backward, outer_loss=outer_loss, **options)

    def with_solvers(self, **changes):
        """The same changes to the forward solver and to any backward one."""
        backward = self.backward
        if getattr(backward, "solver", None):
            backward = deq.Implicit(dataclasses.replace(backward.solver, **changes))
        return Pairing(dataclasses.replace(self.solver, **changes), backward)

    @property
    def exact(self):
        return isinstance(self.backward, deq.Implicit | deq.Unrolled)


def pairings(keep=lambda pairing: True):
    """Parametrise `pairing` over every solver and backward method that work together. The quick
    tier has each backward method and each solver at least once; the rest are `slow`."""
    cases = [
        pytest.param(
            Pairing(solver, backward),
            id=f"{a}/{b}",
            marks=() if (a, b) in QUICK else pytest.mark.slow,
        )
        for a, solver in SOLVERS.items()
        for b, backward in BACKWARDS.items()
        if (a, b) not in REFUSED | LIMITED and keep(Pairing(solver, backward))
    ]
    return pytest.mark.parametrize("pairing", cases)


def each_solver():
    """The same for a test of the forward pass alone, where the backward method plays no part."""
    cases = [Pairing(solver, deq.JacobianFree()) for solver in SOLVERS.values()]
    return pytest.mark.parametrize("pairing", cases, ids=list(SOLVERS))


def each_backward(keep=lambda pairing: True):
    """The same for a test in which the solver plays no part."""
    cases = {name: Pairing(deq.Broyden(), backward) for name, backward in BACKWARDS.items()}
    cases = {name: pairing for name, pairing in cases.items() if keep(pairing)}
    return pytest.mark.parametrize("pairing", cases.values(), ids=list(cases))


def inputs(batch=3, n=6, dtype=DOUBLE):
    return torch.randn(batch, n, dtype=dtype, requires_grad=True)


def autocast(like, enabled=True):
    """Autocast on the device of `like`, to the half precision that a run would take there."""
    is_v100 = like.is_cuda and torch.cuda.get_device_capability() < (8, 0)
    return torch.autocast(like.device.type, torch.float16 if is_v100 else torch.bfloat16, enabled)


def value_and_gradient(layer, x, scale=1.0):
    x = x.detach().requires_grad_()
    z = layer(x)
    return z.detach(), torch.autograd.grad(scale * square_loss(z), x)[0]
