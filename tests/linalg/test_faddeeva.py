import mpmath as mp
import numpy as np
import pytest
import torch
from scipy.special import wofz

from gpytorch_lfm.linalg.faddeeva import faddeeva


def test_numbers_over_the_whole_half_plane():
    z = np.outer(np.geomspace(1e-10, 1e10, 201), np.exp(1j * np.linspace(0, np.pi, 41))).ravel()
    X = torch.from_numpy(-1j * z)[:, None, None]
    np.testing.assert_allclose(faddeeva(X, torch.ones_like(X))[:, 0, 0], wofz(z), rtol=1e-13)


@pytest.mark.parametrize("pole", [0.0, 0.7, 300.0])
@pytest.mark.parametrize("link", [1e-20, 1.0, 1e20])
def test_a_jordan_block_gives_the_taylor_coefficients(pole, link):
    X = pole * torch.eye(4) + link * torch.ones(3).diag(1)
    with mp.workdps(40):
        expected = mp.taylor(lambda x: mp.exp(x * x) * mp.erfc(x), pole, 3)
    actual = faddeeva(X, torch.eye(4))[0] / link ** torch.arange(4.0)
    np.testing.assert_allclose(actual, np.array(expected, dtype=float), rtol=1e-12)


def test_gradient_where_eigenvalues_coincide():
    X = torch.tensor([[0.0, -1], [1, 2]], requires_grad=True)
    assert torch.autograd.gradcheck(faddeeva, [X, torch.randn(2, 1, requires_grad=True)], atol=1e-9)
