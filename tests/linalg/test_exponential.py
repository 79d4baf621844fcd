import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch

from gpytorch_lfm.linalg import exponential
from gpytorch_lfm.linalg.exponential import balance, expm, transition


def van_loan(A, W, step, digits=60):
    """F and Q from one exponential of twice the size, with digits to spare for what cancels."""
    d = len(A)
    with mpmath.workdps(digits):
        block = mpmath.matrix(
            torch.cat([torch.cat([A, W], 1), torch.cat([0 * A, -A.T], 1)]).tolist()
        )
        whole = mpmath.expm(block * step)
        F, Q = whole[:d, :d], whole[:d, d:] * whole[:d, :d].T
        return [torch.tensor(np.array(M.tolist(), dtype=float)) for M in (F, Q)]


def spring(damping=0.1, stiffness=1.0, decay=0.7):
    A = torch.tensor([[0, 1, 0], [-stiffness, -damping, 1], [0, 0, -decay]], dtype=torch.float64)
    return A, torch.diag(torch.tensor([0, 0, 1], dtype=torch.float64))


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1, 30])
@pytest.mark.parametrize("d", [1, 4, 15])
def test_expm_matches_scipy(size, d):
    A = size * torch.randn(2, 3, d, d) / d
    expected = torch.tensor(scipy.linalg.expm(A.numpy()))
    error = (expm(A) - expected).abs().amax((-1, -2)) / expected.abs().amax((-1, -2))
    assert error.max() < 1e-12


@pytest.mark.parametrize("d", [3, 11, 30])
def test_expm_of_a_chain_of_integrators(d):
    A = torch.diag(torch.full((d - 1,), 100.0), 1)
    expected = torch.tensor([100.0**k / float(mpmath.factorial(k)) for k in range(d)])
    torch.testing.assert_close(expm(A)[0], expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("model", [spring(), spring(2, 1, 1), spring(0, 0, 0), spring(-0.3)])
def test_every_entry_is_accurate_on_short_steps_and_long(model, together):
    steps = torch.tensor([0, 1e-12, 1e-6, 1e-3, 0.1, 0.124, 0.24, 0.9, 3.3, 25])
    flows = [transition(*model, part) for part in steps.split(len(steps) if together else 1)]
    for step, F, Q in zip(steps, *map(torch.cat, zip(*flows, strict=True)), strict=True):
        true_F, true_Q = van_loan(*model, step.item(), digits=90)
        torch.testing.assert_close(F, true_F, rtol=1e-12, atol=0)
        scale = true_Q.diag().sqrt()
        assert ((Q - true_Q).abs() <= 1e-13 * scale * scale[:, None]).all()


@pytest.mark.parametrize("n", [1, 40])
@pytest.mark.parametrize("step", [800, 1e30])
def test_a_very_long_step_reaches_the_stationary_covariance(step, n):
    A, W = spring(damping=5.0)
    F, Q = transition(A, W, step * (1 + torch.rand(n)))
    stationary = torch.tensor(scipy.linalg.solve_continuous_lyapunov(A.numpy(), -W.numpy()))
    assert F.abs().max() < 1e-70
    torch.testing.assert_close(Q, stationary.expand_as(Q), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("n", [2, 50])
def test_a_fast_mode_costs_a_slow_one_no_accuracy(n):
    A = torch.tensor([[-1.0, 1.0], [0.0, -1e12]])
    steps = 3 * torch.rand(n)
    F, Q = transition(A, torch.diag(torch.tensor([2.0, 0.0])), steps)
    torch.testing.assert_close(F[:, 0, 0], torch.exp(-steps), rtol=1e-13, atol=0)
    torch.testing.assert_close(Q[:, 0, 0], -torch.expm1(-2 * steps), rtol=1e-13, atol=0)


@pytest.mark.parametrize("second", [1e-28, 1e28])
def test_units_do_not_matter(second):
    A, W = spring()
    steps, unit = 5 * torch.rand(20), torch.tensor([1e28, 1.0, 1e-28])
    F, Q = transition(A, W, steps)
    ratio, product = unit[:, None] / unit, unit[:, None] * unit
    scaled_F, scaled_Q = transition(A * ratio / second, W * product / second, steps * second)
    torch.testing.assert_close(scaled_F / ratio, F, rtol=1e-11, atol=1e-14)
    torch.testing.assert_close(scaled_Q / product, Q, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("n", [2, 10])
@pytest.mark.parametrize("model", [spring(), spring(0, 0, 0)])
def test_gradients_match_finite_differences(model, n):
    def flow(A, W, steps):
        return transition(A, W + W.T, steps)

    inputs = [x.clone().requires_grad_() for x in (*model, 2 * torch.rand(n))]
    assert torch.autograd.gradcheck(flow, inputs, atol=1e-8, rtol=1e-7, fast_mode=True)


def test_long_lists_of_steps_are_taken_in_stretches(monkeypatch):
    A, W = (x.requires_grad_() for x in spring(decay=1e4))
    steps = torch.rand(100)

    def gradients():
        F, Q = transition(A, W, steps)
        return F, Q, *torch.autograd.grad(F.sum() + Q.sum(), (A, W))

    whole = gradients()
    monkeypatch.setattr(exponential, "_TAPE", 1)
    torch.testing.assert_close(gradients(), whole, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("n", [0, 3, 20])
def test_batches_broadcast(n):
    A, W, steps = (
        torch.randn(2, 1, 1, 3, 3),
        torch.eye(3) * torch.rand(3, 1, 1, 1),
        torch.rand(4, n),
    )
    F, Q = transition(A, W, steps)
    assert Q.shape == (2, 3, 4, n, 3, 3)
    torch.testing.assert_close((F[1, 0, 3], Q[1, 2, 3]), transition(A[1, 0, 0], W[2, 0], steps[3]))
    torch.testing.assert_close(transition(A, None, steps), (F, None))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_non_finite_dynamics_are_refused(bad):
    with pytest.raises(ValueError, match="NaN, infinite"):
        expm(torch.tensor([[bad]]))


@pytest.mark.parametrize("decay", [0.7, 0.0])
def test_balance_undoes_a_change_of_units(decay):
    unit = torch.tensor([[1e20, 1.0, 1e-20], [1e-9, 1e9, 1.0]])
    A = spring(decay=decay)[0] * unit[:, :, None] / unit[:, None, :]
    scale = balance(A)
    assert (scale.log2() % 1 == 0).all()
    assert (A * scale[:, None, :] / scale[:, :, None]).abs().max() < 10
