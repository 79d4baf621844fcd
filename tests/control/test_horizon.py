import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from gpytorch_lfm.control import lqr
from tests.control.designs import (
    assert_gradients,
    assert_near,
    held,
    matrices,
    plant,
    random_problem,
    spring,
)


def constant(value):
    return lambda t: value


def solved(kernel, X, U, horizon, terminal, reference=None, method="DOP853"):
    """The gain and the feedforward as functions of time, from the full Riccati equation."""
    A, _, _, M, final = matrices(kernel, terminal)
    d, s = len(A), len(terminal)
    goal = (
        (lambda t: np.zeros(d))
        if reference is None
        else (lambda t: np.pad(reference(t), (0, d - s)))
    )

    def slope(t, flat):
        P, v = np.hsplit(flat.reshape(d, d + 1), [d])
        full, G = np.pad(X(t), (0, d - s)), M @ np.linalg.solve(U(t), M.T)
        dv = (A - G @ P).T @ v + full @ goal(t)[:, None]
        return -np.hstack([A.T @ P + P @ A - P @ G @ P + full, dv]).ravel()

    end = np.c_[final, final @ goal(horizon)].ravel()
    path = solve_ivp(slope, (horizon, 0), end, method, dense_output=True, rtol=1e-12, atol=1e-15)
    return lambda t: np.hsplit(np.linalg.solve(U(t), M.T @ path.sol(t).reshape(d, d + 1)), [d])


@pytest.mark.parametrize("seed", range(3))
def test_constant_costs_match_an_ode_solve(seed):
    kernel, X, U = random_problem(seed)
    law = lqr(kernel, X, U, horizon=2.5, terminal_cost=3)
    exact = solved(kernel, constant(X), constant(U), 2.5, 3 * np.eye(4))
    assert_near(law.gain, exact(0)[0])
    for t in 0, 0.77, 2.4999, 2.5:
        assert_near(law.gain_at(t), exact(t)[0])


@pytest.mark.parametrize("terminal", [0.0, 50.0])
def test_varying_costs_and_a_reference_match_an_ode_solve(terminal):
    kernel, X0, U0 = random_problem(1)
    X, U = (lambda t: X0 * (1.1 + np.sin(2 * t))), (lambda t: U0 * np.exp(-t))
    reference = lambda t: np.sin(t * np.arange(4))  # noqa: E731
    law = lqr(kernel, X, U, horizon=3, terminal_cost=terminal, reference=reference)
    exact = solved(kernel, X, U, 3, terminal * np.eye(4), reference)
    for t in 0, 1.234, 2.9:
        gain, feedforward = exact(t)
        assert_near(law.gain_at(t), gain)
        state = np.cos(np.arange(gain.shape[1]))
        assert_near(law.input(t, state, None), feedforward[:, 0] - gain @ state)


def test_stiff_plant_with_varying_costs():
    kernel = plant([[-1.0, 1], [0, -1e6]], [[1.0], [0]], np.eye(2), [[0], [1e6]])
    X, U = (lambda t: np.eye(2) * (2 + np.cos(t))), constant(np.eye(1))
    law, exact = (
        lqr(kernel, X, U, horizon=10),
        solved(kernel, X, U, 10, np.zeros((2, 2)), None, "LSODA"),
    )
    for t in 0, 4.321, 10 - 1e-6:
        assert_near(law.gain_at(t), exact(t)[0])


def test_cost_that_jumps():
    kernel = spring()
    law = lqr(kernel, lambda t: 1.0 if t < 1.3 else 0.0, 0.05, horizon=3)
    assert_near(law.gain, lqr(kernel, 1, 0.05, horizon=1.3).gain)
    assert not law.gain_at(2.0).any()


def test_cost_computed_in_float32():
    kernel, weights = spring(), torch.eye(2, dtype=torch.float32)
    rough = lqr(kernel, lambda t: (1 + t) * weights, 0.05, horizon=3)
    assert_near(rough.gain, lqr(kernel, lambda t: 1 + t, 0.05, horizon=3).gain, 1e-5)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("stiffness", [-1.0, 1.0, 1e8])
def test_long_horizons_tend_to_the_steady_law(stiffness, dt):
    kernel = spring(stiffness=stiffness, start=0.0)
    law, steady = lqr(kernel, 1, 0.05, dt=dt, horizon=1e6), lqr(kernel, 1, 0.05, dt=dt)
    assert_near(law.gain, steady.gain)
    assert_near(law.gain_at(5e5), steady.gain)


@pytest.mark.parametrize("seed", range(2))
def test_long_horizon_over_which_the_modes_underflow(seed):
    kernel, X, U = random_problem(seed)
    assert_near(lqr(kernel, X, U, horizon=1e4).gain, lqr(kernel, X, U).gain)


def test_long_horizon_with_a_function_for_a_cost():
    assert_near(lqr(spring(), constant(1.0), 0.05, horizon=1e5).gain, lqr(spring(), 1, 0.05).gain)


def test_terminal_cost_alone_mirrors_the_unstable_poles():
    kernel = plant([[1.0, 1], [0, 3]], [[1.0], [0]], np.eye(2), [[0], [1.0]])
    poles = lqr(kernel, 0, 1, horizon=1000, terminal_cost=1).poles
    assert_near(poles.real.sort().values, np.array([-3.0, -1]))


def test_finite_horizon_needs_no_stabilizable_plant():
    kernel = plant([[1.0, 0], [1, -1]], [[1.0], [0]], np.eye(2), [[0], [1.0]])
    exact = solved(kernel, constant(np.eye(2)), constant(np.eye(1)), 2, np.zeros((2, 2)))
    assert_near(lqr(kernel, 1, 1, horizon=2).gain, exact(0)[0])


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("horizon", [0.1, 0.9, 1.0])
def test_sampled_law_matches_the_full_recursion(horizon, varying):
    kernel, X0, U0 = random_problem(2)
    A, _, _, M, full = matrices(kernel, X0)
    shape = (lambda t: 1 + np.sin(t) / 2) if varying else constant(1)
    costs = ((lambda t: X0 * shape(t)), (lambda t: U0 / shape(t))) if varying else (X0, U0)
    law = lqr(kernel, *costs, dt=0.15, horizon=horizon, terminal_cost=X0)
    P, d = full, len(A)
    for start in np.arange(0, horizon - 1e-9, 0.15)[::-1]:
        length = min(0.15, horizon - start)
        F, G, S = held(A, M, lambda t: full * shape(t), lambda t: U0 / shape(t), length, start)
        S = S + np.c_[F, G].T @ P @ np.c_[F, G]
        gain = np.linalg.solve(S[d:, d:], S[d:, :d])
        P = S[:d, :d] - S[:d, d:] @ gain
        assert_near(law.gain_at(start), gain)
        assert_near(law.gain_at(start + length / 2), gain)
    assert_near(law.riccati, P[:4])


def test_sampled_law_anticipates_a_step_in_the_reference():
    kernel, rest = spring(), np.zeros(4)
    law = lqr(kernel, 1, 0.05, dt=0.1, horizon=60, reference=lambda t: [float(t > 30), 0])
    steady = lqr(kernel, 1, 0.05, dt=0.1, reference=[1, 0])
    assert_near(law.input(30.0, rest, None), steady.input(0.0, rest, None))
    assert law.input(29.5, rest, None) > 0.1
    assert abs(law.input(0.0, rest, None)) < 1e-9


@pytest.mark.parametrize("dt", [None, 0.25])
def test_gradients_through_varying_costs(dt):
    kernel, rate = spring(), torch.tensor(0.4, requires_grad=True)

    def value():
        law = lqr(kernel, lambda t: (rate * t).exp(), 1.0, dt=dt, horizon=1.0)
        return law.gain.sum() + law.gain_at(0.6).sum()

    assert_gradients(value, [rate, kernel.system.raw_stiffness])


@pytest.mark.parametrize("dt", [None, 0.25])
def test_batch_of_varying_costs(dt):
    kernel, scales = spring(), torch.tensor([0.5, 2.0])
    law = lqr(kernel, 1, lambda t: scales.view(2, 1, 1) + t, dt=dt, horizon=1.0)
    assert_near(law.gain[1], lqr(kernel, 1, lambda t: 2 + t, dt=dt, horizon=1.0).gain)


def test_times_outside_the_horizon():
    law = lqr(spring(), 1, 1, horizon=2)
    for t in -0.1, 2.1, np.nan:
        with pytest.raises(ValueError, match="outside its horizon"):
            law.gain_at(t)
        with pytest.raises(ValueError, match="outside its horizon"):
            law.input(t, np.zeros(4), None)


def test_a_clock_that_counts_from_long_ago_reaches_the_horizon():
    law = lqr(spring(), 1, 1, dt=0.01, horizon=0.07, terminal_cost=1)
    assert torch.equal(law.gain_at(0.07 + np.spacing(1.7e9)), law.gain_at(0.06))
    with pytest.raises(ValueError, match="outside its horizon"):
        law.gain_at(0.071)
