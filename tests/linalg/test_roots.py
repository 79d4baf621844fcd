import pytest
import torch

from gpytorch_lfm.linalg.exponential import transition
from gpytorch_lfm.linalg.roots import psd_root


def assert_is_root(L, P):
    scale = P.diagonal(dim1=-2, dim2=-1).sqrt()
    assert ((L @ L.mT - P).abs() <= 1e-13 * scale[..., None] * scale[..., None, :]).all()


@pytest.mark.parametrize("rank", [0, 1, 3, 6, 12])
def test_any_rank_at_any_scale(rank):
    factor = torch.randn(500, 6, rank) * 10 ** (56 * torch.rand(500, 6, 1) - 28)
    P = factor @ factor.mT
    assert_is_root(psd_root(P), P)


def test_process_noise_that_defeats_cholesky():
    A = torch.diag(torch.ones(9), 1) - torch.eye(10)
    W = torch.diag(torch.eye(10)[-1])
    _, Q = transition(A, W, torch.tensor([0, 1e-9, 1e-3, 1, 100]))
    assert_is_root(psd_root(Q), Q)


def test_gradient_of_a_singular_matrix():
    factor, weights = torch.randn(4, 2, requires_grad=True), torch.randn(4, 4)
    L = psd_root(torch.stack([factor @ factor.T, torch.zeros(4, 4)]))
    (gradient,) = torch.autograd.grad((L @ L.mT * weights).sum(), factor)
    torch.testing.assert_close(gradient, (weights + weights.T) @ factor)
