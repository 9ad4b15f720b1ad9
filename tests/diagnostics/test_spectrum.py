import pytest
import torch
from torch.testing import assert_close

import deq
from tests.problems import DOUBLE, Contraction, dense_system, inputs


@pytest.mark.parametrize(("n", "tolerance"), [(6, 1e-9), (100, 0.03)])
def test_the_spectral_radius_matches_dense_eigenvalues(n, tolerance):
    cell, x = Contraction(n, 0.9), inputs(3, n)
    z = deq.DEQ(cell)(x)
    exact = (1 - torch.linalg.eigvals(dense_system(cell, z, x))).abs().amax(dim=1)
    assert_close(deq.spectral_radius(cell, z, (x,)), exact, rtol=tolerance, atol=0)


def test_a_rotation_has_a_complex_pair():
    rotation = torch.tensor([[0.0, 2.0], [-0.32, 0.0]])
    assert_close(
        deq.spectral_radius(lambda z: z @ rotation, torch.ones(2), batched=False).item(), 0.8
    )


def test_the_nonlinear_method_finds_a_perron_root():
    matrix = torch.rand(5, 5, dtype=DOUBLE)
    found = deq.nonlinear_radius(lambda z: z.abs() @ matrix, inputs(2, 5))
    assert_close(found, torch.linalg.eigvals(matrix).abs().max().expand(2))


def test_spectrum_bounds_cover_a_batch():
    eigenvalues = torch.stack([torch.linspace(0.5, 4, 200), torch.full((200,), 9.0)]).double()
    low, high = deq.spectrum_bounds(lambda z: (eigenvalues * z**2).sum(1) / 2, 0 * eigenvalues)
    assert 0.5 <= low + 1e-9 < 0.51 and 9 <= high < 9.2
    with pytest.raises(ValueError, match="not strongly convex"):
        deq.spectrum_bounds(lambda z: z[0] ** 2 - z[1] ** 2, torch.zeros(2))
