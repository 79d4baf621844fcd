import numpy as np
import pytest
import torch
from gpytorch.kernels import ConstantKernel, CosineKernel, MaternKernel, PeriodicKernel, RBFKernel

import gpytorch_lfm as lfm
from gpytorch_lfm.control import analyze
from tests.control.designs import plant, scaled, spring

FLAGS = "observable detectable controllable stabilizable output_controllable critically_sampled"
HEALTHY = {"observable", "detectable", "stabilizable", "output_controllable"}
SPRING = [[0, 1.0], [-1, -0.1]], [[0], [1.0]]


def flags(report):
    assert all(type(getattr(report, name)) is bool for name in FLAGS.split())
    return {name for name in FLAGS.split() if getattr(report, name)}


@pytest.mark.parametrize("lengthscale", [0.01, 0.1, 1, 10, 100, 1000])
@pytest.mark.parametrize("order", [None, (4, 8), (6, 12)])
def test_rbf_force_at_any_lengthscale(order, lengthscale):
    force = scaled(RBFKernel(), lengthscale)
    for dt in None, 0.01, 1.0:
        assert flags(analyze(spring(force, pade_order=order), dt)) == HEALTHY


@pytest.mark.parametrize("lengthscale", [0.01, 1, 1000])
@pytest.mark.parametrize("base", [RBFKernel, lambda: MaternKernel(2.5)])
def test_faults_are_still_found_at_any_lengthscale(base, lengthscale):
    force = scaled(base(), lengthscale)
    A, B = SPRING
    for sensor in [[0, 1.0]], [[1.0, 0]]:
        assert flags(analyze(plant(A, B, sensor, B, force))) == HEALTHY
    assert flags(analyze(plant(A, B, A[1:], B, force, D=[[1.0]]))) == HEALTHY
    twice = analyze(spring(force + scaled(base(), lengthscale, 7.0)))
    assert flags(twice) == HEALTHY - {"observable"}
    assert "in its kernel twice" in str(twice)
    assert not twice.cancelled_modes
    free = analyze(plant([[0, 1.0], [0, -1]], B, [[0, 1.0]], B, force))
    assert flags(free) == HEALTHY - {"observable", "detectable"}
    assert free.unobservable_modes == [0]


@pytest.mark.parametrize("seed", range(12))
def test_hidden_modes_in_any_basis_and_units(seed):
    rng = np.random.default_rng(seed)
    A, M, C = rng.standard_normal((5, 5)), rng.standard_normal((5, 1)), rng.standard_normal((1, 5))
    A[1:, 0], A[4, :4], C[0, 0], M[4] = 0, 0, 0, 0  # state 0 is unseen, state 4 unmoved
    T = 10.0 ** rng.uniform(-28, 28, (5, 1)) * np.linalg.qr(rng.standard_normal((5, 5)))[0]
    back, time = T.T / (T**2).sum(1), 10.0 ** rng.uniform(-9, 9)
    force = scaled(RBFKernel(), time * 10.0 ** rng.uniform(-2, 3), 10.0 ** rng.uniform(-28, 28))
    report = analyze(plant(T @ A @ back / time, T[:, 4:], C @ back * 1e-20, T @ M * 1e20, force))
    assert report.unobservable_modes == pytest.approx([A[0, 0] / time], rel=1e-8, abs=0)
    assert report.uncontrollable_modes == pytest.approx([A[4, 4] / time], rel=1e-8, abs=0)
    assert report.detectable == (A[0, 0] < 0)
    assert report.stabilizable == (A[4, 4] < 0)


@pytest.mark.parametrize("lengthscale", [0.01, 1, 1000])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_pole_zero_cancellation(nu, lengthscale):
    rate, force, (A, B) = (
        (2 * nu) ** 0.5 / lengthscale,
        scaled(MaternKernel(nu), lengthscale),
        SPRING,
    )
    report = analyze(plant(A, B, [[rate, 1.0]], B, force))
    assert flags(report) == HEALTHY - {"observable"}
    assert report.cancelled_modes == pytest.approx([-rate])
    assert "pole-zero cancellation" in str(report)
    assert analyze(plant(A, B, [[rate * 1.01, 1.0]], B, force)).observable


def test_velocity_sensor_is_blind_to_a_constant_force():
    A, B = SPRING
    report = analyze(plant(A, B, [[0, 1.0]], B, ConstantKernel()))
    assert flags(report) == {"output_controllable"}
    assert report.cancelled_modes == [0]


def test_plant_and_force_may_share_a_pole():
    assert flags(analyze(spring(scaled(MaternKernel(1.5), 3**0.5), damping=2.0))) == HEALTHY


def test_lasting_and_white_forces():
    for force in ConstantKernel(), PeriodicKernel(), lfm.IntegratedKernel(MaternKernel(1.5), 2):
        assert flags(analyze(spring(force, start=0.0))) == HEALTHY - {"stabilizable"}
    assert flags(analyze(spring(lfm.WhiteNoiseKernel()))) == HEALTHY | {"controllable"}


@pytest.mark.parametrize("half_turns", [1, 2, 7])
def test_critical_sampling(half_turns):
    dt = half_turns * np.pi / np.sqrt(1 - 0.05**2)
    report = analyze(spring(), dt)
    assert flags(report) == {"detectable", "stabilizable", "critically_sampled"}
    assert "-0.05 ± 0.9987i look alike" in str(report)
    assert flags(analyze(spring(), dt * 1.001)) == HEALTHY
    assert flags(analyze(spring(damping=0.0, start=0.0), half_turns * np.pi)) == {
        "critically_sampled"
    }


def test_enough_sensors_survive_critical_sampling():
    kernel = plant([[0, 1.0], [-1, 0]], [[0], [1.0]], np.eye(2), np.eye(2))
    assert flags(analyze(kernel, np.pi)) == HEALTHY | {"critically_sampled"}
    assert not analyze(kernel, 2 * np.pi).output_controllable


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_periodic_force_can_be_sampled_critically(dtype):
    force = CosineKernel().to(dtype)
    force.period_length = 0.15  # a period of 0.3
    assert flags(analyze(spring(force), 0.3)) == {"output_controllable", "critically_sampled"}
    assert flags(analyze(spring(force), 0.30001)) == HEALTHY - {"stabilizable"}


def test_identical_plants_behind_one_input():
    report = analyze(plant(-np.eye(2), [[1.0], [2]], np.eye(2), [[1.0], [3]]))
    assert flags(report) == HEALTHY - {"output_controllable"}
    assert report.uncontrollable_modes == [-1]


def test_bad_arguments():
    with pytest.raises(ValueError, match="`dt` is -1"):
        analyze(spring(), -1)
    with pytest.raises(ValueError, match="`window`"):
        analyze(spring(backend="state_space", window=1.0))
    with pytest.raises(ValueError, match="one system at a time"):
        analyze(spring(RBFKernel(batch_shape=torch.Size([2]))))
