import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import Contraction, dense_system, inputs, iterated, square_loss


def network(rate=0.95, **options):
    layers = nn.BatchNorm1d(12), deq.DEQ(Contraction(12, rate), **options), nn.Linear(12, 2)
    return nn.Sequential(*layers).double()


def loss(model, x):
    return square_loss(model(x))


def test_the_figures_match_a_computation_by_hand(tmp_path):
    model, x = network(backward=deq.SHINE(), eval_steps=3), inputs(8, 12).detach()
    before, stream = copy.deepcopy(model), torch.get_rng_state()
    found = deq.diagnose(model, [x], loss)
    assert_close(model.state_dict(), before.state_dict())
    assert repr(model) == repr(before) and model[1].eval_steps == 3
    assert torch.get_rng_state().equal(stream)

    norm, cell, head = model[0], model[1].cell, model[2]
    z = iterated(cell, 0 * x, norm(x), steps=300)
    exact, free = (
        torch.cat(
            [
                g.flatten()
                for g in torch.autograd.grad(square_loss(head(out)), list(model[:2].parameters()))
            ]
        )
        for out in (z, cell(z.detach(), norm(x)))
    )
    first = found.methods[0]
    assert first.backward == deq.JacobianFree() and first.products == 0
    assert first.cosines[0] == pytest.approx(
        float(torch.cosine_similarity(free, exact, 0)), abs=1e-4
    )
    assert first.norm_ratios[0] == pytest.approx(float(free.norm() / exact.norm()), abs=1e-3)
    radius = (1 - torch.linalg.eigvals(dense_system(cell, z, norm(x)))).abs().amax(1)
    assert_close(found.spectral_radius, radius)
    assert found.reference_converged and f"method: {found.recommended.name}" in str(found)
    assert min(found.recommended.cosines) >= 0.95
    found.plot(tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_an_unconverged_reference_is_reported():
    found = deq.diagnose(network(solver=deq.Picard()), [inputs(4, 12)], loss, reference_steps=1)
    assert "did not converge for 4 of 4" in str(found) and found.recommended is None


def test_the_layer_must_be_identifiable():
    model = nn.Sequential(network()[1], network()[1])
    with pytest.raises(ValueError, match="2 DEQ layers"):
        deq.diagnose(model, [inputs(4, 12)], loss)
    found = deq.diagnose(model, [inputs(4, 12)], loss, layer=model[1], methods=[deq.Implicit()])
    assert found.methods[0].cosines[0] == pytest.approx(1, abs=1e-6)


def test_accuracy_by_budget_matches_plain_iteration(tmp_path):
    layer = deq.DEQ(lambda z, x: z / 2 + x, deq.Picard(max_steps=8), train_steps=1)
    model, x = nn.Sequential(nn.Linear(1, 1), layer), torch.ones(4, 1)
    nn.init.ones_(model[0].weight), nn.init.zeros_(model[0].bias)
    bars = torch.tensor([[0.5], [1.4], [1.8], [1.9]])  # the steps give 1, 1.5, 1.75, 1.875, …
    found = deq.diagnose(model, [x], loss, accuracy=lambda model, x: model(x) > bars)
    expected = {1: 0.25, 2: 0.5, 3: 0.5, 4: 0.75, 6: 1, 8: 1, 12: 1, 16: 1}
    assert found.budgets == [(k, k + 1, score) for k, score in expected.items()]
    assert found.recommended_budget == 6 and "Recommended budget: 6 steps" in str(found)
    assert layer.train_steps == 1
    found.plot(tmp_path / "plot.png")
    found = deq.diagnose(model, [x], loss, accuracy=lambda model, x: model(x) > 2 - 2**-13)
    assert found.recommended_budget is None and "still changes at 16" in str(found)


@pytest.mark.parametrize(
    "cell",
    [lambda z, x: z + 1 + x.sigmoid() + z.tanh() / 10, lambda z, x: (z - 1 - x.square()).log()],
    ids=["no fixed point", "NaN"],
)
def test_nothing_is_recommended_for_a_cell_whose_solves_fail(cell):
    model = torch.nn.Sequential(torch.nn.Linear(4, 4), deq.DEQ(cell, deq.Picard(max_steps=200)))
    found = deq.diagnose(model, [torch.randn(3, 4)] * 2, lambda model, x: model(x).mean())
    assert "Recommended" not in str(found)
    assert "6 samples diverged or gave NaN" in str(found)
    assert found.recommended is None
