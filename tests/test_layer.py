"""The layer's options, bad arguments, hooks and evaluations."""

import copy
import dataclasses
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.testing import assert_close

import deq
from tests.problems import BACKWARDS, SOLVERS, Contraction, inputs, pairings, value_and_gradient


def test_import_loads_nothing_heavier_than_torch():
    code = (
        "import sys, torch; before = set(sys.modules); import deq;"
        "new = {name.split('.')[0] for name in set(sys.modules) - before};"
        "print(sorted(new - sys.stdlib_module_names - {'deq'}))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "option",
    [*SOLVERS.values(), *BACKWARDS.values(), deq.Sobolev(bounds=[1, 2]), deq.QNBO()],
    ids=repr,
)
def test_options_are_values(option):
    assert deq.parse(repr(option)) == option == pickle.loads(pickle.dumps(option))
    assert hash(option) == hash(deq.parse(repr(option)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        option.max_steps = 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Broydon", "did you mean Broyden"),
        ("Broyden(max_step=3)", "did you mean max_steps"),
        ("Broyden(", "cannot read"),
        ("Broyden(max_steps=1+len(''))", "not a plain value"),
        ("os.getcwd()", "unknown name"),
    ],
)
def test_parse_errors(text, message):
    with pytest.raises(ValueError, match=message):
        deq.parse(text)


def half(z, x):
    return z / 2 + x


X = torch.ones(3, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deq.Broyden(max_steps=-1), "max_steps"),
        (lambda: deq.Broyden(max_steps=2.5), "max_steps"),
        (lambda: deq.Broyden(tol=float("nan")), "tol"),
        (lambda: deq.Broyden(line_search="no"), "line_search"),
        (lambda: deq.Anderson(memory=0), "memory"),
        (lambda: deq.SHINE(refine=-1), "refine"),
        (lambda: deq.SHINE(fallback=True), "fallback"),
        (lambda: deq.Implicit(deq.LBFGS()), "use GMRES"),
        (lambda: deq.DEQ(half, deq.Broyden), "solver must be an instance"),
        (lambda: deq.DEQ(half, deq.GMRES()), "use solver=Broyden"),
        (lambda: deq.DEQ(half, backward=deq.QNBO()), "use backward=SHINE"),
        (lambda: deq.minimize(torch.sum, X, solver=deq.Broyden()), "use solver=LBFGS"),
        (lambda: deq.DEQ(half, deq.AdjointBroyden(opa_every=2))(X), "outer_loss"),
        (lambda: deq.DEQ(half)(X.long()), "x holds torch.int64; pass z0"),
        (lambda: deq.DEQ(half)(X, z0=X.long()), "z0 must be floating point"),
        (lambda: deq.DEQ(half)(X, z0=X[:2]), r"z0 has batch size 2, but args\[0\] has 3"),
        (lambda: deq.DEQ(half)(X, z0=(X, X[:2])), r"z0\[1\] has batch size 2"),
        (lambda: deq.DEQ(half)(X.double(), z0=X), "float64, but z0 is torch.float32"),
        (lambda: deq.DEQ(half)(X[0, 0]), "batched=False"),
        (lambda: deq.fixed_point(half, X, args=X), "args must be a tuple"),
        (lambda: deq.DEQ(lambda z, x: x.add_(z))(X.clone()), r"writes into args\[0\]"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pairings()
def test_a_cell_may_write_into_the_state(pairing):
    x, z0 = inputs(), torch.ones(3, 6, dtype=torch.float64)
    writes, copies = pairing.layer(lambda z, x: z.mul_(0.5).add_(x)), pairing.layer(half)
    ours = value_and_gradient(lambda x: writes(x, z0=z0), x)
    assert_close(ours, value_and_gradient(lambda x: copies(x, z0=z0), x))
    assert z0.eq(1).all()


def test_statistics_and_warm_starts():
    calls, x = [], inputs()
    cell = Contraction()
    cell.register_forward_hook(lambda *_: calls.append(1))
    layer = deq.DEQ(cell, deq.Broyden(tol=0, atol=1e-6))
    cold = layer.solve(x)
    assert cold.evaluations == len(calls) and cold.trace.shape == (cold.steps.max() + 1, 3)
    warm = layer.solve(x, z0=cold.value)
    assert not warm.steps.any() and warm.converged.all()
    assert_close(*(torch.autograd.grad(s.value.sum(), x) for s in (warm, cold)))
    single = deq.DEQ(cell, batched=False).solve(x)
    assert single.converged.shape == single.residual.shape == () and single.trace.ndim == 1


def test_opa_needs_no_outer_loss_without_gradients():
    with torch.no_grad():
        assert_close(deq.DEQ(half, deq.AdjointBroyden(opa_every=1))(X), 2 * X)


def test_budgets():
    layer = deq.DEQ(lambda z, x: z + x, deq.Picard(max_steps=5), eval_steps=9, jitter=2)
    assert {int(layer.solve(X).steps[0]) for _ in range(60)} == {3, 4, 5, 6, 7}
    assert layer.eval().solve(X).steps[0] == 9


def test_further_arguments_reach_the_cell():
    assert_close(deq.DEQ(lambda z, x, a, *, b: a * z + b * x)(X, 0.5, b=3), 6 * X)


@pytest.mark.parametrize("solver", [deq.Broyden, deq.Anderson, deq.Picard])
@pytest.mark.parametrize("tol", [0, 1e-12])
@pytest.mark.parametrize(
    ("backward", "calls"),
    [(deq.JacobianFree(), 4), (deq.Implicit(max_order=1), 4), (deq.Phantom(2), 5), (None, 5)],
    ids=repr,
)
def test_no_point_is_evaluated_twice(solver, tol, backward, calls):
    """Three steps visit four points. The default gradient adds a graph for second derivatives."""
    layer = deq.DEQ(Contraction(rate=0.3), solver(max_steps=3, tol=tol), backward)
    assert layer.solve(inputs()).evaluations == calls


def test_nor_is_one_at_an_early_stop_a_warm_start_or_with_batchnorm():
    norm, x = nn.BatchNorm1d(6).double(), inputs(8)
    for cell in (Contraction(), lambda z, x: torch.tanh(norm(z + x) / 8 + x)):
        layer = deq.DEQ(cell, deq.Picard(tol=1e-6), deq.JacobianFree())
        cold = layer.solve(x)
        restart = cell.__class__ is not Contraction  # a closure's BatchNorm shows in its first call
        assert cold.converged.all() and cold.evaluations == cold.steps.max() + 1 + restart
        assert layer.solve(x, z0=cold.value).evaluations == 1 + restart
    assert norm.num_batches_tracked == 2


def test_nor_on_a_device_that_may_not_be_waited_for_if_the_last_iterate_is_asked_for():
    solver = deq.Broyden(max_steps=3, tol=0, keep_best=False)
    layer = deq.DEQ(Contraction(), solver, deq.SHINE()).to("meta")
    assert layer.solve(inputs().to("meta")).evaluations == 4


def test_solution_hooks():
    layer, seen = deq.DEQ(half), []
    with layer.register_solution_hook(lambda *arguments: seen.append(arguments)):
        z, solution = layer(X), layer.solve(X)
        copy.deepcopy(layer)(X)
    layer(X)
    assert [found is layer for found, _ in seen] == [True, True, False]
    assert seen[0][1].value is z and seen[1][1] is solution


def test_an_mdeq_calls_its_layer_as_a_module():
    model, images = small_mdeq().eval(), torch.randn(2, 3, 8, 8)
    model.deq.register_forward_hook(lambda _, __, state: tuple(0 * z for z in state))
    assert not model.forward_scales(images)[0].any()
    assert not model.solve(model.inject(images)).value[0].any()


def small_mdeq():
    pytest.importorskip("timm")
    from deq.models import MDEQ, MDEQConfig

    return MDEQ(MDEQConfig(channels=(8, 8)), solver=deq.Picard(max_steps=2), backward="Phantom")


def test_an_mdeq_passes_its_layer_only_the_keywords_of_solve():
    class Doubled(deq.DEQ):
        def forward(self, x, z0, first):
            return tuple(2 * z for z in super().forward(x, z0=z0, first=first))

    model, images = small_mdeq().eval(), torch.randn(2, 3, 8, 8)
    plain = model.solve(model.inject(images))
    model.deq = Doubled(model.deq.cell, model.deq.solver, model.deq.backward).eval()
    doubled = model.solve(model.inject(images))
    assert_close((doubled.value[0], doubled.trace), (2 * plain.value[0], plain.trace))


def test_an_mdeq_gets_the_solution_of_its_own_layer_through_wrappers_and_hooks():
    class Counted(deq.DEQ):
        def solve(self, *args, **keywords):
            return dataclasses.replace(super().solve(*args, **keywords), evaluations=99)

    model, other = small_mdeq(), deq.DEQ(lambda z, x: z / 2 + x, deq.Picard(max_steps=7, tol=0))
    layer = Counted(model.deq.cell, model.deq.solver, model.deq.backward)
    layer.register_forward_hook(lambda _, __, state: (other(state[0]), *state[1:]))
    model.deq = checkpoint_wrapper(layer)
    solution = model.solve(model.inject(torch.randn(2, 3, 8, 8)))
    assert solution.evaluations == 99 and solution.steps.tolist() == [2, 2]


def test_threads_that_share_an_mdeq_get_their_own_solutions():
    model, both = small_mdeq().eval(), threading.Barrier(2, timeout=60)

    def replace_when_both_have_solved(layer, inputs, state):
        both.wait()
        return tuple(z.clone() for z in state)

    model.deq.register_forward_hook(replace_when_both_have_solved)
    injections = [model.inject(torch.randn(batch, 3, 8, 8)) for batch in (1, 2)]
    with ThreadPoolExecutor(2) as pool:
        assert [len(solution.residual) for solution in pool.map(model.solve, injections)] == [1, 2]


def test_a_keyword_that_the_layer_takes_from_the_cell_is_told():
    with pytest.warns(RuntimeWarning, match="'strict'"):
        deq.DEQ(lambda z, x, strict=False: z / 2 + x)(X, strict=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        deq.DEQ(lambda z0, x, first=False: z0 / 2 + x)(X, True, z0=X, first={})


def test_parse_builds_the_latest_class_of_a_name_but_never_shadows_ours():
    def define(name, default):
        fields = [("gain", float, default)]
        return dataclasses.make_dataclass(name, fields, bases=(deq.Solver,), frozen=True)

    define("Redefined", 1.0)
    assert define("Redefined", 2.0)() == deq.parse("Redefined")
    define("Broyden", 1.0)
    assert deq.parse("Broyden") == deq.Broyden()


def test_a_cell_that_calls_autograd_is_told_what_to_do_and_that_works():
    def energy(z, x):
        return (z.square() / 4 + (z - x).cos() / 8).sum()

    def naive(z, x):
        return z - torch.autograd.grad(energy(z, x), z, create_graph=True)[0]

    def advised(z, x):
        with torch.enable_grad():
            return naive(z if z.requires_grad else z.requires_grad_(), x)

    x = inputs()
    with pytest.raises(RuntimeError, match=r"torch\.func\.grad"):
        deq.DEQ(naive)(x)
    exact = value_and_gradient(lambda x: deq.minimize(energy, 0 * x, (x,)).value, x)
    for cell in (advised, lambda z, x: z - torch.func.grad(energy)(z, x)):
        assert_close(value_and_gradient(deq.DEQ(cell), x), exact)


def test_a_pickle_keeps_the_settings_that_training_may_override():
    layer = deq.DEQ(torch.add, outer_loss=torch.sum, train_steps=(1, 2))
    layer.iterates = (1,)
    copied = pickle.loads(pickle.dumps(layer))
    assert (copied.outer_loss, copied.train_steps, copied.iterates) == (torch.sum, (1, 2), (1,))


def test_an_outer_loss_that_is_a_module_is_a_child_of_the_layer():
    layer = deq.DEQ(lambda z, x: z / 2 + x, outer_loss=(loss := torch.nn.Linear(1, 1)))
    assert layer.outer_loss is loss and "outer_loss.weight" in layer.state_dict()
    layer.outer_loss = None
    assert layer.outer_loss is None and not layer.state_dict()
