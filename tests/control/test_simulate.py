import math

import numpy as np
import pytest
import torch
from scipy import signal
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import gpytorch_lfm as lfm
from gpytorch_lfm.control.simulate import simulate

A = np.array([[0.0, 1.0], [-3.0, -0.2]])
B, M = np.array([[0.0, 0.5], [1.0, 0.0]]), np.array([[0.0], [2.0]])
C, D = np.array([[1.0, 0.0], [0.5, 1.0]]), np.array([[0.0, 0.0], [0.3, -1.0]])
PLANT = lfm.LinearSystem(A, B, C, M, D)


def two_forces(t):
    return torch.stack([torch.sin(2 * t), torch.exp(-t)], -1)


class Proportional:
    """c = −gain · y, which keeps what it was told."""

    def __init__(self, gain):
        self.gain, self.told = gain, []

    def step(self, t, y, applied):
        self.told.append(applied)
        return -self.gain * y


def test_a_force_function_matches_runge_kutta_on_coarse_irregular_steps():
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 40))
    run = simulate(PLANT, two_forces, t, control=0.7, initial_state=[1, -1])

    def slope(time, f):
        return A @ f + B @ two_forces(torch.tensor(time)).numpy() + 0.7 * M[:, 0]

    expected = solve_ivp(slope, t[[0, -1]], [1, -1], "DOP853", t, rtol=1e-13, atol=1e-14).y.T
    np.testing.assert_allclose(run.state, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(run.output, expected @ C.T + run.force.numpy() @ D.T, atol=1e-10)


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_force_samples_match_lsim(interpolation):
    t, u = np.arange(50) * 0.1, np.random.default_rng(1).normal(size=(50, 2))
    _, y, f = signal.lsim((A, B, C, D), u, t, interp=interpolation == "linear")
    run = simulate(PLANT, u, t, interpolation=interpolation)
    np.testing.assert_allclose(run.state, f, atol=1e-12)
    np.testing.assert_allclose(run.measurement, y, atol=1e-12)


@pytest.mark.parametrize("second", [1.0, 1e-9, 1e9])
def test_a_stiff_plant_in_any_unit_of_time(second):
    t = torch.linspace(0, 5, 101)
    plant = lfm.FirstOrder(1e7 / second, 1e7 / second)
    run = simulate(plant, lambda t: torch.sin(t / second), t * second)
    assert_close(run.output[1:], (torch.sin(t) - 1e-7 * torch.cos(t))[1:], rtol=0, atol=1e-9)


def test_closed_loop_saturates_and_reports_what_was_applied():
    controller, t = Proportional(3.0), np.arange(41) * 0.05
    run = simulate(
        lfm.FirstOrder(0.0),
        0,
        t,
        controller=controller,
        initial_state=2,
        limits=(-1, None),
        every=2,
    )
    f, inputs = 2.0, []
    for _ in range(21):
        inputs.append(max(-3 * f, -1))
        f += 0.1 * inputs[-1]
    np.testing.assert_allclose(run.control[:, 0], np.repeat(inputs, 2)[:-1], atol=1e-13)
    assert controller.told[0] is None
    np.testing.assert_allclose(np.ravel(controller.told[1:]), inputs[:-1], atol=1e-13)
    assert run.measurement[1::2].isnan().all()


def test_noise_is_seeded_and_errors_are_added_as_given():
    t = np.arange(2000.0)
    first, again = (simulate(PLANT, 0, t, noise=[4.0, 0.0], seed=3) for _ in range(2))
    assert torch.equal(first.measurement, again.measurement)
    assert_close(first.measurement.std(0), torch.tensor([2.0, 0.0]), rtol=0.05, atol=0)
    run = simulate(lfm.FirstOrder(1.0), 0, [0, 1, 2], errors=[0.5, np.nan, -1])
    assert_close(run.measurement, torch.tensor([0.5, np.nan, -1]), equal_nan=True)


def test_other_forms_of_the_same_arguments():
    t = torch.arange(9.0)
    plain = simulate(PLANT, 0, t, control=t.sin(), limits=(-0.5, 0.5), noise=1.0, seed=3)
    for limits in np.array([-0.5, 0.5]), torch.tensor([[-0.5], [0.5]]):
        run = simulate(PLANT, 0, t, control=torch.sin, limits=limits, noise=1.0, seed=np.int64(3))
        assert torch.equal(run.measurement, plain.measurement)


def test_cost_matches_its_integral():
    run = simulate(lfm.FirstOrder(1.0), 0, torch.linspace(0, 2, 2001), control=1.0)
    expected = 3 * (1 - np.exp(-4)) / 2 + 0.5 * 2  # f − 1 = −exp(−t)
    assert run.cost(3.0, 0.5, reference=1.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, "`times` must increase"),
        ({"times": [0, np.nan]}, "`times` has NaN"),
        ({"force": [1, 2]}, "`force` has shape"),
        ({"force": lambda t: t / 0}, "`force` has NaN"),
        ({"control": np.ones((3, 2))}, "`control` has shape"),
        ({"initial_state": [1, 2, 3]}, "`initial_state` has shape"),
        ({"noise": -1}, "`noise` is negative"),
        ({"limits": (1, -1)}, "`limits` leaves no input"),
        ({"limits": np.ones(3)}, "`limits` is not a pair"),
        ({"system": lfm.FirstOrder([1.0, 2.0]), "limits": [(0, 9), (0, 9)]}, "all the lower"),
        ({"force": math.sin}, "`force` fails on a float64 tensor"),
        ({"control": lambda t: 1 if t > 1 else 0}, "`control` fails on a float64 tensor"),
        ({"every": 0}, "`every`"),
        ({"controller": "lqr"}, "`controller` has no `step`"),
        ({"system": lfm.FirstOrder(-1.0), "times": [0, 500, 1000]}, "overflows at time 1000"),
    ],
)
def test_bad_arguments(arguments, message):
    usual = {"system": lfm.Oscillator(0.1, 1.0), "force": 1.0, "times": [0, 1, 2]}
    with pytest.raises((ValueError, TypeError), match=message):
        simulate(**usual | arguments)
