import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

from gpytorch_lfm.linalg.markov import markov_covariance, markov_variance


def pair_by_pair(A, W, P0, start, t1, rows1, t2, rows2):
    settled = solve_continuous_lyapunov(A, -W)

    def marginal(t):
        if start is None:
            return P0
        F = expm(A * (t - start))
        return settled + F @ (P0 - settled) @ F.T

    def between(t, s):
        return expm(A * (t - s)) @ marginal(s) if t >= s else between(s, t).T

    blocks = np.array([[between(t, s) for s in t2] for t in t1])
    return np.einsum("iad,ijde,jbe->iajb", rows1, blocks, rows2)


def random_sde(*batch, d=3):
    B, L = torch.randn(2, *batch, d, d)
    return 0.5 * torch.randn(*batch, d, d) - torch.eye(d), B @ B.mT, L @ L.mT


@pytest.mark.parametrize("start", [None, -0.5])
@pytest.mark.parametrize(("n1", "n2"), [(1, 1), (1, 7), (7, 2), (17, 26)])
def test_matches_one_exponential_for_each_pair(start, n1, n2):
    A, W, P0 = random_sde()
    t1, t2 = (torch.randint(12, (n,)) / 3 for n in (n1, n2))  # unsorted, with many ties
    rows1, rows2 = torch.randn(n1, 2, 3), torch.randn(n2, 3, 3)
    origin = None if start is None else torch.tensor([start])
    for second in (t2, rows2), (t1, rows1):
        points = t1, rows1, *second
        expected = pair_by_pair(A.numpy(), W.numpy(), P0.numpy(), start, *map(np.asarray, points))
        actual = markov_covariance(A, W, P0, origin, *points)
        np.testing.assert_allclose(actual, expected, atol=1e-12 * abs(expected).max())
    variance = markov_variance(A, W, P0, origin, t1, rows1)
    np.testing.assert_allclose(variance, np.einsum("iaia->ia", expected), rtol=1e-11)


def test_batches_broadcast():
    A, W, P0 = random_sde(2, 1)
    t1, t2, rows, start = torch.rand(3, 5), torch.rand(9), torch.randn(1, 2, 3), torch.zeros(1)
    together = markov_covariance(A, W, P0, start, t1, rows, t2, rows)
    alone = markov_covariance(A[1, 0], W[1, 0], P0[1, 0], start, t1[2], rows, t2, rows)
    assert together.shape == (2, 3, 5, 2, 9, 2)
    torch.testing.assert_close(together[1, 2], alone)


def test_gradients_in_everything():
    A, W, P0 = random_sde(d=2)
    inputs = A, W, P0, torch.rand(4), torch.randn(1, 1, 2), torch.rand(5), torch.randn(5, 1, 2)

    def covariance(A, W, P0, *points):
        return markov_covariance(A, W + W.mT, P0 + P0.mT, -torch.ones(1), *points)

    assert torch.autograd.gradcheck(
        covariance, [x.requires_grad_() for x in inputs], fast_mode=True
    )


def test_time_gradients_at_ties():
    """Matérn-5/2 is smooth where its times meet, so ties must not disturb the gradient."""
    A = torch.tensor([[0.0, 1, 0], [0, 0, 1], [-1, -3, -3]])
    W, row = torch.diag(torch.tensor([0.0, 0, 1])), torch.eye(3)[None, :1]
    t1 = torch.tensor([1.0, 2, 1, 3, 2], requires_grad=True)
    t2 = torch.tensor([2.0, 2, 1, 3, 3], requires_grad=True)

    def covariance(t1, t2):
        return markov_covariance(A, W, 0 * W, torch.zeros(1), t1, row, t2, row)

    assert torch.autograd.gradcheck(covariance, [t1, t2], atol=1e-8)


def test_a_fast_decay_over_long_gaps_stays_finite():
    one, t = torch.ones(1, 1), 2.455e6 + 1000 * torch.randperm(30).double()
    K = markov_covariance(-5 * one, 10 * one, one, None, t, one[None], t, one[None])
    torch.testing.assert_close(K[:, 0, :, 0], torch.eye(30))
