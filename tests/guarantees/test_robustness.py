"""Independent samples, visible failure, any scale, any state, mixed precision and devices."""

import collections
import dataclasses
import types

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import deq
from tests.problems import (
    DOUBLE,
    Contraction,
    autocast,
    each_backward,
    each_solver,
    inputs,
    pairings,
    relative_error,
    square_loss,
    value_and_gradient,
)


@pairings()
def test_a_sample_is_the_same_alone_as_in_a_batch(pairing):
    layer = pairing.with_solvers(tol=1e-5).layer(Contraction(rate=0.9))
    x = inputs(4).detach() * torch.tensor([[0.01], [0.5], [3.0], [30.0]])
    assert len(layer.solve(x).steps.unique()) > 1
    alone = [value_and_gradient(layer, row[None]) for row in x]
    assert_close(value_and_gradient(layer, x), tuple(map(torch.cat, zip(*alone))))


@each_solver()
def test_the_best_iterate_is_kept(pairing):
    def f(z, x):
        return 3 * torch.sin(5 * z.roll(1, 1)) + x

    x = inputs(8)
    with torch.no_grad():
        solution = pairing.with_solvers(max_steps=12).layer(f).solve(x)
        image = f(solution.value, x)
    assert_close(solution.residual, (image - solution.value).norm(dim=1) / image.norm(dim=1))
    assert_close(solution.residual, solution.trace.amin(dim=0))


@pairings()
@pytest.mark.parametrize("tol", [None, 0])
def test_a_nan_input_spoils_its_own_sample_only(pairing, tol):
    layer, x = pairing.with_solvers(tol=tol, max_steps=6).layer(Contraction()), inputs().detach()
    clean = value_and_gradient(layer, x)
    x[1, 2] = torch.nan
    assert not layer.solve(x).converged[1]
    for spoiled, expected in zip(value_and_gradient(layer, x), clean):
        assert not spoiled[1].isfinite().all()
        assert_close(spoiled[[0, 2]], expected[[0, 2]])


@pairings()
@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_a_non_finite_gradient_stays_non_finite(pairing, bad):
    x, v = inputs(), torch.ones(3, 6, dtype=DOUBLE)
    v[0, 0] = bad
    (gradient,) = torch.autograd.grad(pairing.layer(Contraction())(x), x, v)
    assert gradient.isfinite().all(dim=1).tolist() == [False, True, True]


BREAKDOWNS = {
    "constant": lambda z, x: x + 0 * z,
    "exact start": lambda z, x: z / 2 + 0 * x,
    "no fixed point": lambda z, x: z + x,
    "rotation": lambda z, x: z + torch.cat([-z[:, 3:], z[:, :3]], dim=1) + x,
    "one direction": lambda z, x: z.mean(1, keepdim=True) / 2 + x,
    "far past convergence": Contraction(dtype=torch.float32),
}


@pairings()
@pytest.mark.parametrize("name", BREAKDOWNS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_breakdown_gives_no_nan(pairing, name):
    layer = pairing.with_solvers(tol=0, max_steps=25).layer(BREAKDOWNS[name])
    x = inputs(dtype=torch.float32)
    z, gradient = value_and_gradient(layer, x)
    assert z.isfinite().all() and gradient.isfinite().all()
    assert not value_and_gradient(layer, x, scale=0.0)[1].any()


def test_strict_raises_forward_and_backward():
    x = inputs()
    with pytest.raises(deq.ConvergenceError, match=r"3 of 3 .* raise max_steps"):
        deq.DEQ(Contraction(), deq.Broyden(max_steps=2), strict=True)(x)
    z = deq.DEQ(Contraction(), backward=deq.Implicit(deq.GMRES(max_steps=1)), strict=True)(x)
    with pytest.raises(deq.ConvergenceError, match="backward"):
        z.sum().backward()


@pairings()
@pytest.mark.parametrize("scale", [1e-8, 65536.0, 1e-28])
def test_the_gradient_scales_with_the_loss(pairing, scale):
    layer = pairing.with_solvers(tol=1e-3).layer(Contraction(dtype=torch.float32))
    x = inputs(dtype=torch.float32)
    scaled = value_and_gradient(layer, x, scale)[1].double() / scale
    assert relative_error(scaled, value_and_gradient(layer, x)[1]) < 1e-4


Pair = collections.namedtuple("Pair", "left right")


def pack(flat):
    image = flat[:, :8].reshape(-1, 2, 2, 2).contiguous(memory_format=torch.channels_last)
    return {"image": image, "rest": [Pair(flat[:, 8], flat[:, 9:].reshape(-1, 2, 2).mT)]}


def unpack(state):
    pair = state["rest"][0]
    return torch.cat([state["image"].flatten(1), pair.left[:, None], pair.right.mT.flatten(1)], 1)


@pairings()
@pytest.mark.parametrize("batch", [0, 2])
def test_nested_states_match_flat_ones(pairing, batch):
    cell, x = Contraction(13), inputs(batch, 13)
    pairing = pairing.with_solvers(max_steps=5)

    def f(z, x):
        assert not batch or z["image"].is_contiguous(memory_format=torch.channels_last)
        return dict(reversed(pack(cell(unpack(z), unpack(x))).items()))

    nested = pairing.layer(f, outer_loss=lambda z: square_loss(unpack(z)))
    assert list(nested(pack(x))) == ["image", "rest"]
    ours = value_and_gradient(lambda x: unpack(nested(pack(x))), x)
    assert_close(ours, value_and_gradient(pairing.layer(cell), x))


def test_containers_keep_their_type():
    x = collections.OrderedDict(pair=Pair(inputs(), inputs()))
    z = deq.DEQ(lambda z, x: x)(x)
    assert type(z) is collections.OrderedDict and type(z["pair"]) is Pair


@dataclasses.dataclass
class Registered:
    a: torch.Tensor
    more: dict


torch.export.register_dataclass(Registered)


@each_backward()
def test_a_registered_dataclass_is_a_state_like_any_other(pairing):
    cell, x = Contraction(), inputs()

    def pack(flat):
        return Registered(flat[:, :2], {"b": flat[:, 2:]})

    def unpack(state):
        return torch.cat([state.a, state.more["b"]], 1)

    nested = pairing.layer(lambda z, x: pack(cell(unpack(z), unpack(x))))
    ours = value_and_gradient(lambda x: unpack(nested(pack(x))), x)
    assert_close(ours, value_and_gradient(pairing.layer(cell), x))
    with pytest.raises(ValueError, match="but z0 is Registered"):
        pairing.layer(lambda z, x: (z.a, z.more))(pack(x))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("drop_converged", [False, True])
def test_the_cell_gets_the_callers_own_objects(mode, drop_converged):
    class Settings(collections.UserDict):
        pass

    def cell(z, x, frozen, settings):
        assert (frozen, settings) == given and frozen is given[0] and settings is given[1]
        return torch.tanh(z * frozen["gain"] + x)

    with mode():
        given = types.MappingProxyType({"gain": 0.5}), Settings(name="a")
        x = torch.logspace(-2, 2, 16)[:, None]
        assert deq.DEQ(cell, drop_converged=drop_converged).solve(x, *given).converged.all()


def test_a_complex_state():
    x = torch.randn(2, 3, dtype=torch.complex128, requires_grad=True)
    z, exact = deq.DEQ(lambda z, x: 0.5j * z + x)(x), x / (1 - 0.5j)
    assert_close(z, exact)
    assert_close(*(torch.autograd.grad((t + 1).abs().sum(), x) for t in (z, exact)))


@each_solver()
def test_a_wrong_result_names_both_structures(pairing):
    with pytest.raises(ValueError, match=r"\(3, 5\).*z0 is Tensor\(3, 6\)"):
        pairing.layer(lambda z, x: z[:, :5])(inputs())
    with pytest.raises(ValueError, match=r"is \[Tensor\(3, 6\)\], but z0 is \(Tensor"):
        pairing.layer(lambda z, x: list(z))((inputs(),))


class Spy(TorchDispatchMode):
    """Notes each operation, with the dtype of its first argument."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls.append((func.overloadpacket.__name__, getattr(args and args[0], "dtype", None)))
        return func(*args, **(kwargs or {}))


@pairings()
def test_autocast_lowers_the_cell_but_not_the_solver(pairing):
    linear, x = torch.nn.Linear(6, 6), inputs(dtype=torch.float32)
    layer = pairing.with_solvers(max_steps=6).layer(lambda z, x: torch.tanh(linear(z) / 4 + x))
    expected = torch.autograd.grad(square_loss(layer(x)), linear.weight)[0]
    with Spy() as spy:
        with (lowered := autocast(x)):
            z = layer(x)
        # Autocast lowers the backward pass of any plain operation, such as Unrolled's.
        with autocast(x, enabled=not pairing.backward.unrolls):
            square_loss(z).backward()
    assert z.dtype == torch.float32
    assert {dtype for name, dtype in spy.calls if name == "addmm"} == {lowered.fast_dtype}
    assert relative_error(linear.weight.grad, expected) < 0.5
    with autocast(x):
        assert pairing.layer(Contraction()).solve(inputs()).residual.max() < 1e-9


@pairings()
@pytest.mark.filterwarnings("ignore:.*drifted")
def test_autocast_changes_nothing_if_it_leaves_the_cell_alone(pairing):
    """Any product of the solver's that it lowered would show here."""
    layer = pairing.with_solvers(max_steps=3, tol=0).layer(lambda z, x: (0.9 * z + x).sin())
    x = inputs(3, 64, torch.float32)
    expected = value_and_gradient(layer, x)
    with autocast(x):
        z = layer(x)
    if pairing.backward == deq.SHINE(project=True):  # It trusts steps under autocast a little less.
        (gradient,) = torch.autograd.grad(square_loss(z), x, retain_graph=True)
        assert relative_error(gradient, expected[1]) < 0.05
        expected = expected[0], gradient
    with autocast(x, enabled=not pairing.backward.unrolls):
        found = z, torch.autograd.grad(square_loss(z), x)[0]
    assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pairings()
def test_runs_on_the_meta_device_without_a_tolerance(pairing):
    layer = pairing.with_solvers(tol=0, max_steps=4).layer(Contraction()).to("meta")
    x = torch.empty(3, 6, dtype=DOUBLE, device="meta", requires_grad=True)
    solution = layer.solve(x)
    square_loss(solution.value).backward()
    assert {t.device.type for t in (solution.value, solution.steps, x.grad)} == {"meta"}


class Reads(TorchFunctionMode):
    """Counts the values that Python takes from tensors, each of which would wait for a GPU."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in ("item", "tolist", "__bool__", "__float__", "__int__")
        return func(*args, **(kwargs or {}))


@pytest.mark.cpu  # tests/gpu counts the waits themselves.
@pairings()
@pytest.mark.parametrize("tol", [None, 0])
def test_at_most_one_wait_a_step_and_none_without_a_tolerance(pairing, tol):
    if tol is None and isinstance(pairing.solver, deq.Newton):
        pytest.skip("Newton also waits in its linear solves, and once to look for ties")
    layer, x = pairing.with_solvers(max_steps=5, tol=tol).layer(Contraction()), inputs()
    with Spy(), Reads() as reads:  # under a dispatch mode, a solve takes the path of a GPU
        assert layer.solve(x).trace.shape[0] == 6
    # After its steps, a solve with a tolerance looks twice: at the result, and for failures.
    # With `recompute`, the solution is evaluated after that, which takes a third look.
    looks = 3 if getattr(pairing.backward, "recompute", False) else 2
    assert reads.count == 0 if tol == 0 else 2 <= reads.count <= 5 + looks


@pairings()
@pytest.mark.parametrize("tol", [1e-6, 0])
def test_the_path_of_a_gpu_gives_the_same_results(pairing, tol):
    layer, x = pairing.with_solvers(tol=tol, max_steps=12).layer(Contraction()), inputs()
    with Spy():
        masked = value_and_gradient(layer, x)
    assert_close(masked, value_and_gradient(layer, x))


@pairings(lambda pairing: not isinstance(pairing.solver, deq.Reversible))
def test_a_float32_solve_needs_no_float64(pairing):
    layer, x = pairing.layer(Contraction(dtype=torch.float32)), inputs(dtype=torch.float32)
    with Spy() as spy:
        value_and_gradient(layer, x)
    assert spy.calls and DOUBLE not in {dtype for _, dtype in spy.calls}


@pytest.mark.cuda
@pairings()
def test_cuda_matches_the_cpu(pairing):
    layer, x = pairing.layer(Contraction()), inputs()
    expected = value_and_gradient(layer, x)
    found = value_and_gradient(layer.cuda(), x.cuda())
    assert_close(found, expected, check_device=False, rtol=1e-4, atol=1e-5)
