import numpy as np
import pytest
import scipy.linalg
import torch
from gpytorch import kernels as gk
from torch.testing import assert_close

import gpytorch_lfm as lfm
from gpytorch_lfm.forces.augment import augment, without_physics
from gpytorch_lfm.forces.sde import to_sde
from tests.forces.dense import shaken


def joined(system, *forces, start=None, initial_covariance=None):
    sdes = [to_sde(force, start) for force in forces]
    return augment(
        system.matrices(), sdes, stationary=start is None, initial_covariance=initial_covariance
    )


def variance(model):
    return (model.C @ model.covariance @ model.C.mT)[..., 0, 0]


def test_stationary_covariance_matches_scipy_in_a_batch():
    system = lfm.Oscillator([0.1, 2.0], 1.0, torch.randn(2, 2))
    batched = shaken(gk.ScaleKernel(gk.RBFKernel(batch_shape=torch.Size([3]))))
    model = joined(system, batched, gk.MaternKernel(1.5) + lfm.WhiteNoiseKernel(0.3))
    for A, B, P in zip(*(m.detach().numpy() for m in (*model[:2], model.covariance)), strict=True):
        np.testing.assert_allclose(
            P, scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T), atol=1e-11
        )


@pytest.mark.parametrize("time", [1e-28, 1.0, 1e28])
@pytest.mark.parametrize("size", [1e-28, 1e28])
def test_undamped_and_white_forces_in_any_units(time, size):
    """A sinusoid gives the variance |H(iω)|², and noise density / (2 damping stiffness)."""
    system = lfm.Oscillator(0.1 / time, 2 / time**2, size / time**2)
    cosine = gk.CosineKernel().initialize(period_length=torch.pi * time)
    model = joined(system, cosine + lfm.WhiteNoiseKernel(0.3 * time))
    assert variance(model).item() / size**2 == pytest.approx(1 / 1.01 + 0.3 / 0.4, rel=1e-11)


def test_gradients_where_a_pole_of_the_system_is_the_forces():
    system, force = lfm.FirstOrder(2.0), gk.MaternKernel(0.5).initialize(lengthscale=0.5)
    expected = 1 / (system.decay * (system.decay + 1 / force.lengthscale.squeeze()))
    raws = [system.raw_decay, force.raw_lengthscale]
    assert_close(
        *(torch.autograd.grad(v, raws) for v in (variance(joined(system, force)), expected))
    )


def test_layout_from_a_start():
    system = lfm.Structure(2.0, 0.0, 0.0, acceleration=0)
    start, initial = torch.tensor(3.0), 5 * torch.eye(2)
    force = gk.LinearKernel().initialize(variance=4.0)
    model = joined(system, force, start=start, initial_covariance=initial)
    assert_close(model.state @ model.covariance @ model.state.T, initial)
    assert_close(model.force @ model.covariance @ model.force.T, torch.tensor([[36.0]]))
    assert_close(model.C, model.force / 2)
    assert_close(model.A[1:2], model.C)
    assert_close(model.M[1:2], model.N)


def test_without_physics():
    model = without_physics(to_sde(gk.MaternKernel(2.5), None))
    assert (model.M.shape, model.N.shape, model.state.shape) == ((3, 0), (1, 0), (0, 3))
    assert variance(model) == 1
    with pytest.raises(ValueError, match="infinite variance"):
        without_physics(to_sde(lfm.WhiteNoiseKernel(), None))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "build",
    [
        lambda: lfm.FirstOrder(-1),
        lambda: lfm.Oscillator(0, 1),
        lambda: lfm.LinearSystem([[-0.3, 0.3], [0.7, -0.7]], [1, 0], [0, 1]),
        lambda: lfm.Structure([1, 3], 0.1, [[7e9, -7e9], [-7e9, 7e9]], forces=0),
    ],
)
def test_a_system_that_never_settles_needs_a_start(build, dtype):
    torch.set_default_dtype(dtype)
    with pytest.raises(ValueError, match=r"marginally stable.*Pass `start`"):
        joined(build(), gk.MaternKernel())


def test_forces_that_cannot_work():
    with pytest.raises(ValueError, match=r"not stationary.*Pass `start`"):
        joined(lfm.FirstOrder(1), lfm.IntegratedKernel(gk.MaternKernel()))
    with pytest.raises(ValueError, match="reaches an output directly"):
        joined(lfm.Structure(1, 1, 1, acceleration=0), lfm.WhiteNoiseKernel())
    with pytest.raises(ValueError, match="one kernel for each force"):
        joined(lfm.FirstOrder(1), gk.MaternKernel(), gk.MaternKernel())


@pytest.mark.parametrize("stationary", [True, False])
def test_meta_device_with_gradients(stationary):
    system, force = lfm.Oscillator(0.1, 1), gk.PeriodicKernel() * gk.MaternKernel()
    force = force + lfm.WhiteNoiseKernel() if stationary else lfm.IntegratedKernel(force)
    start = None if stationary else torch.ones((), device="meta")
    model = joined(system.to("meta"), force.to("meta"), start=start)
    (variance(model) + model.A.sum()).backward()
    assert all(matrix.is_meta for matrix in (*model, system.raw_damping.grad))
