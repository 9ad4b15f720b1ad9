import pytest
import torch
from torch import nn
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, Contraction, dense_system, inputs, relative_error


def test_the_penalty_and_its_gradient_estimate_the_frobenius_norm():
    cell, z, x = Contraction(), inputs(), inputs()
    jacobians = torch.func.vmap(torch.func.jacrev(cell))(z.detach(), x)
    exact, estimate = (
        jacobians.square().sum() / 18,
        deq.jacobian_penalty(cell, z, (x,), probes=1500),
    )
    assert relative_error(estimate, exact) < 0.03
    assert (
        relative_error(*(torch.autograd.grad(t, cell.weight)[0] for t in (estimate, exact))) < 0.1
    )


def test_training_with_the_penalty_shrinks_the_jacobian():
    cell, x = Contraction(rate=0.95), inputs(16).detach()
    regularizer, optimizer = (
        deq.JacobianRegularizer(2.0, 0.5),
        torch.optim.SGD(cell.parameters(), 1),
    )
    paid = 0
    for step in range(20):
        penalty = regularizer(cell, deq.DEQ(cell)(x), (x,), step=step)
        if penalty.requires_grad:
            paid += 1
            optimizer.zero_grad()
            penalty.backward()
            optimizer.step()
    jacobians = torch.eye(6) - dense_system(cell, deq.DEQ(cell)(x), x)
    assert paid == 10 and torch.linalg.matrix_norm(jacobians, 2).max() < 0.3


def test_correction_weighs_jacobian_free_iterates():
    x, norm = torch.ones(2, 1, requires_grad=True), nn.BatchNorm1d(1)
    layer = deq.DEQ(lambda z, x: z / 2 + x, deq.Picard(max_steps=3))
    solution = layer.solve(x, iterates=(1, 2, 99))
    assert [z[0].item() for z in solution.iterates] == [1, 1.5, 1.75]
    loss = deq.correction_loss(solution, lambda z: (z**2 + 0 * norm(z)).mean(), decay=0.5)
    assert_close(loss.item(), 1 / 8 + 1.5**2 / 4 + 1.75**2 / 2)
    assert_close(torch.autograd.grad(loss, x)[0][0].item(), 1 / 8 + 1.5 / 4 + 1.75 / 2)
    assert norm.num_batches_tracked == 0


def test_a_linear_layer_is_projected_exactly():
    linear = nn.Linear(8, 5, dtype=DOUBLE)
    u, singular, vh = torch.linalg.svd(linear.weight.detach(), full_matrices=False)
    deq.project_spectral_(linear, 0.5)
    assert singular.min() < 0.5 < singular.max()
    assert_close(linear.weight, u @ singular.clamp(max=0.5).diag() @ vh)


def operator_norm(conv, size):
    image = torch.zeros(conv.in_channels, *size)
    matrix = torch.autograd.functional.jacobian(conv, image, vectorize=True)
    return torch.linalg.matrix_norm(matrix.reshape(-1, image.numel()), 2).item()


@pytest.mark.parametrize(
    ("make", "size"),
    [
        (lambda: nn.Conv2d(3, 4, 3, padding=1), (6, 5)),
        (lambda: nn.Conv2d(4, 4, 3, stride=2, padding=1, groups=2), (7, 7)),
        (lambda: nn.Conv2d(2, 3, (2, 5), stride=(3, 2), padding=2), (8, 9)),
        (lambda: nn.Conv1d(3, 3, 3, stride=2, padding=1, padding_mode="circular"), (7,)),
        (lambda: nn.utils.parametrizations.weight_norm(nn.Conv1d(3, 3, 5, padding=2)), (9,)),
    ],
)
def test_a_convolution_ends_inside_the_ball(make, size):
    for _ in range(5):
        conv = make()
        before = conv.weight.detach().clone()
        deq.project_spectral_(conv, 10, input_size=size)
        assert_close(conv.weight, before)
        assert operator_norm(conv, size) > 0.3
        deq.project_spectral_(conv, 0.3, input_size=size)
        assert 0.2 < operator_norm(conv, size) <= 0.3 + 1e-5


@pytest.mark.parametrize("stride", [1, 2, (3, 1)])
def test_a_circular_convolution_is_measured_exactly(stride):
    conv = nn.Conv2d(4, 6, 3, stride, padding=1, groups=2, padding_mode="circular")
    before, norm = conv.weight.detach().clone(), operator_norm(conv, (6, 4))
    deq.project_spectral_(conv, 1.001 * norm, input_size=(6, 4))
    assert_close(conv.weight, before)
    deq.project_spectral_(conv, 0.9 * norm, input_size=(6, 4))
    assert operator_norm(conv, (6, 4)) == pytest.approx(0.9 * norm, rel=1e-4)


def test_convolutions_without_a_sound_bound_are_refused():
    with pytest.raises(ValueError, match="input_size"):
        deq.project_spectral_(nn.Conv1d(1, 1, 3))
    for padding, size in ((2, 6), (1, 2)):
        conv = nn.Conv1d(1, 1, 3, padding=padding, padding_mode="circular")
        with pytest.raises(ValueError, match="circular padding"):
            deq.project_spectral_(conv, input_size=(size,))
