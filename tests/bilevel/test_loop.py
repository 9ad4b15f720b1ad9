import pytest
import torch
from torch.testing import assert_close

import deq
from deq.bilevel import HOAG, SparseMatrix, optimize
from tests.bilevel.test_hypergradients import EYE, PROBLEMS, A, Y
from tests.problems import DOUBLE, relative_error
from tests.tiers import slow

INNER, _, OUTER, _ = PROBLEMS["qnbo"]
BEST = torch.linalg.solve(A.inverse() + EYE, Y[:8])
ZEROS = torch.zeros(8, dtype=DOUBLE)


@pytest.mark.parametrize(
    ("make", "options", "tolerance"),
    [
        (lambda p: HOAG(), {}, 2e-3),
        *slow(
            (lambda p: HOAG(), {"backward": deq.SHINE(refine=1)}, 1e-2),
            (lambda p: torch.optim.SGD(p, 0.5), {}, 1e-6),
            (
                lambda p: torch.optim.SGD(p, 0.5),
                {"backward": deq.QNBO(4), "solver": deq.SR1()},
                1e-5,
            ),
            (
                lambda p: torch.optim.SGD(p, 0.5),
                {"backward": deq.Unrolled(), "solver": deq.HeavyBall(bounds=(1, 4))},
                1e-6,
            ),
            (lambda p: torch.optim.LBFGS(p, max_iter=3, line_search_fn="strong_wolfe"), {}, 1e-4),
        ),
    ],
)
def test_the_loop_finds_the_known_optimum(make, options, tolerance):
    theta = ZEROS.clone().requires_grad_()
    history = optimize(INNER, OUTER, ZEROS, theta, optimizer=make([theta]), steps=30, **options)
    assert relative_error(theta, BEST) < tolerance
    assert relative_error(history.value, torch.linalg.solve(A, theta.detach())) < 1e-3
    assert history.best.loss == min(history.loss) and history.seconds == sorted(history.seconds)


@pytest.mark.slow
def test_warm_starts_save_work_in_both_solves():
    def work(warm_start):
        theta = ZEROS.clone().requires_grad_()
        options = {"optimizer": torch.optim.SGD([theta], 0.5), "solver": deq.LBFGS(tol=1e-4)}
        records = optimize(INNER, OUTER, ZEROS + 1, theta, warm_start=warm_start, **options).records
        return torch.tensor([(r.evaluations, r.products) for r in records]).sum(0)

    assert (work(True) < work(False) / 2).all()


def test_bounds_by_name_and_an_early_stop():
    theta = {"a": torch.tensor(5.0), "b": torch.tensor(0.0)}
    history = optimize(
        lambda w, t: (w - torch.stack([t["a"], t["b"]])).square().sum(),
        lambda w, t: (w - 3).square().sum(),
        torch.zeros(2),
        theta,
        bounds={"a": (None, 1.0)},
        callback=lambda history: history.loss[-1] < 4.001,
    )
    assert theta["a"] == 1 and abs(theta["b"] - 3) < 0.04 and len(history.records) < 20
    assert_close(history.value, torch.stack(list(theta.values())).detach(), atol=0.02, rtol=0)


def test_hoag_takes_back_a_step_into_nan_and_a_torch_optimiser_stops():
    def inner(w, t):
        return (w - t.log()) ** 2

    def outer(w, t):
        return (w + 1) ** 2

    theta = torch.tensor(1.0)
    optimize(inner, outer, torch.zeros(()), theta, optimizer=HOAG(first_step=5.0))
    assert theta.item() == pytest.approx(0.3679, abs=0.01)
    theta = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(deq.ConvergenceError, match="not finite at step 1"):
        optimize(inner, outer, torch.zeros(()), theta, optimizer=torch.optim.SGD([theta], 9))
    assert theta == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "low ≤ high"),
        ({"bounds": {"a": (0, 1)}}, "not all hyperparameters"),
        ({"optimizer": torch.optim.SGD([torch.zeros(1)])}, "optimizer must have been made"),
        ({"outer": lambda w, t: w}, "outer must return a scalar"),
        ({"inner": lambda w, t: w @ w, "outer": lambda w, t: w @ w}, "neither"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        optimize(**{"inner": INNER, "outer": OUTER} | options, w0=ZEROS, hyperparameters=ZEROS + 1)


def test_a_sparse_matrix_has_the_derivatives_of_a_dense_one():
    scipy = pytest.importorskip("scipy")
    matrix = scipy.sparse.random(9, 5, density=0.4, random_state=0)
    dense = torch.tensor(matrix.toarray())
    for sparse in (SparseMatrix(matrix), SparseMatrix(dense.to_sparse_csr())):
        for w in (torch.randn(5, dtype=DOUBLE), torch.randn(5, 2, dtype=DOUBLE)):
            hessians = (
                torch.autograd.functional.hessian(lambda w, x=x: (x @ w).sin().sum(), w)
                for x in (sparse, dense)
            )
            assert_close(*hessians)


def test_features_too_large_to_be_dense_stay_sparse():
    scipy = pytest.importorskip("scipy")
    n = 300_000
    x, theta = SparseMatrix(scipy.sparse.identity(n)), torch.ones((), dtype=DOUBLE).requires_grad_()
    w0 = torch.zeros(n, dtype=DOUBLE)
    w = deq.minimize(lambda w: ((x @ w - 1) ** 2 + theta * w**2).sum(), w0).value
    assert torch.autograd.grad(w.mean(), theta)[0].item() == pytest.approx(-0.25)


@pytest.mark.parametrize("backward", [deq.Implicit(), deq.SHINE()])
def test_the_records_count_every_evaluation(backward):
    calls = []

    def inner(w, theta):
        calls.append(1)
        return INNER(w, theta)

    history = optimize(inner, OUTER, ZEROS, ZEROS + 1, backward=backward, steps=4)
    assert sum(record.evaluations for record in history.records) == len(calls)


def test_a_modules_parameters_as_hyperparameters():
    linear, x = torch.nn.Linear(1, 1), torch.ones(1)
    inner, outer = lambda w, _: (w - linear(x)).square().sum(), lambda w, _: (w - 3).square().sum()
    optimize(inner, outer, torch.zeros(1), linear.parameters(), steps=20)
    assert linear(x).item() == pytest.approx(3, abs=0.01)
