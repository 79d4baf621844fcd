import pytest
import torch

from gpytorch_lfm.linalg.recurrence import associative_scan, linear_scan, orbit


@pytest.mark.parametrize("n", [0, 1, 2, 3, 8, 37])
def test_a_scan_of_sums_is_a_cumulative_sum(n):
    x = torch.randn(2, n, 3)
    (result,) = associative_scan(lambda a, b: [a[0] + b[0]], [x], 1)
    torch.testing.assert_close(result, x.cumsum(1))


@pytest.mark.parametrize("n", [1, 2, 3, 21])
@pytest.mark.parametrize("constant", [False, True])
def test_linear_scan_matches_a_loop(n, constant):
    F, b = torch.randn(2, 1, 1 if constant else n, 3, 3) / 2, torch.randn(4, n, 3, 2)
    x, expected = torch.zeros(3, 2), []
    for k in range(n):
        x = F[..., 0 if constant else k, :, :] @ x + b[:, k]
        expected.append(x)
    torch.testing.assert_close(linear_scan(F, b), torch.stack(expected, -3))


def test_linear_scan_is_differentiable():
    inputs = [torch.randn(7, 2, c, requires_grad=True) for c in (2, 1)]
    assert torch.autograd.gradcheck(linear_scan, inputs)


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_orbit(count):
    rows, step = torch.randn(2, 1, 3), torch.randn(2, 3, 3)
    expected = torch.stack([rows @ step.matrix_power(k) for k in range(count)], 1)
    torch.testing.assert_close(orbit(rows, step, count), expected)
