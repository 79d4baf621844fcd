import pytest
import torch
from gpytorch import kernels as gk
from torch.testing import assert_close

import gpytorch_lfm as lfm
from gpytorch_lfm.forces.sde import NoStateSpaceForm, to_sde
from gpytorch_lfm.linalg.exponential import transition
from tests.forces.dense import TIMES, implied, shaken

KERNELS = {
    "matern 1/2": lambda **b: gk.MaternKernel(0.5, **b),
    "matern 3/2": lambda **b: gk.ScaleKernel(gk.MaternKernel(1.5), **b),
    "matern 5/2": lambda **b: gk.ScaleKernel(gk.MaternKernel(2.5, **b)),
    "matern 21/2": lambda **b: lfm.MaternKernel(10.5, **b),
    "rbf": gk.RBFKernel,
    "periodic": gk.PeriodicKernel,
    "cosine": gk.CosineKernel,
    "constant": gk.ConstantKernel,
    "linear": gk.LinearKernel,
    "polynomial": lambda **b: gk.PolynomialKernel(3, **b),
    "spectral mixture": lambda **b: gk.SpectralMixtureKernel(2, **b),
    "sum": lambda **b: gk.MaternKernel(**b) + gk.LinearKernel() + gk.CosineKernel(),
    "quasi-periodic": lambda **b: gk.PeriodicKernel() * gk.MaternKernel(1.5, **b),
    "two noises": lambda **b: gk.MaternKernel(0.5, **b) * gk.MaternKernel(2.5),
    "growing wave": lambda **b: gk.LinearKernel(**b) * gk.CosineKernel(),
    "scaled integral": lambda **b: gk.ConstantKernel(**b) * lfm.IntegratedKernel(gk.MaternKernel()),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_each_form_means_what_its_kernel_means(name, batch):
    kernel, index = shaken(KERNELS[name](batch_shape=torch.Size(batch))), (1,) * len(batch)
    expected = kernel(TIMES.expand(*batch, -1)[..., None]).to_dense()[index]
    assert_close(implied(kernel, (12, 24), index), expected, rtol=1e-9, atol=2e-10)
    sde = to_sde(kernel, None)
    assert sde.exact == (name not in ("rbf", "spectral mixture"))
    if sde.stationary:
        drift = sde.A @ sde.covariance
        assert (drift + drift.mT + sde.B @ sde.B.mT).abs().max() < 1e-12


@pytest.mark.parametrize("name", ["matern 5/2", "periodic", "two noises", "spectral mixture"])
def test_gradients_match_the_kernels_own(name):
    kernel = shaken(KERNELS[name]())
    A, _, C, P, *_ = to_sde(kernel, None, (12, 24))
    ours = (C @ transition(A, None, TIMES)[0] @ P @ C.T).sum()
    theirs = kernel(TIMES, torch.zeros(1)).to_dense().sum()
    gradients = (torch.autograd.grad(total, kernel.parameters()) for total in (ours, theirs))
    assert_close(*gradients, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("order", "error"), [((2, 4), 5.3e-2), ((4, 8), 6.6e-4), ((0, 8), 6e-4), ((8, 16), 1.4e-7)]
)
@pytest.mark.parametrize("lengthscale", [1e-28, 1e28])
def test_pade_error_at_any_lengthscale(order, error, lengthscale):
    kernel, lags = gk.RBFKernel().initialize(lengthscale=lengthscale), torch.linspace(0, 8, 100)
    A, _, C, *_ = to_sde(kernel, None, order)
    covariance = (C @ transition(A, None, lags * lengthscale)[0] @ C.T).flatten()
    assert (covariance - (-(lags**2) / 2).exp()).abs().max().item() == pytest.approx(error, 0.02)


@pytest.mark.parametrize("lengthscale", [0.005, 0.3, 1e3, 1e28])
def test_periodic_keeps_its_variance(lengthscale):
    sde = to_sde(gk.PeriodicKernel().initialize(lengthscale=lengthscale), None)
    assert sde.C.square().sum().item() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (gk.RQKernel, "RQKernel has no state-space form"),
        (lambda: gk.LinearKernel() * gk.MaternKernel(), "time-invariant"),
        (lambda: gk.PeriodicKernel().initialize(lengthscale=1e-3), "harmonics"),
        (lambda: gk.PeriodicKernel() * gk.PeriodicKernel() * gk.RBFKernel(), "limit is 512"),
    ],
)
def test_kernels_without_a_form(build, message):
    with pytest.raises(NoStateSpaceForm, match=message):
        to_sde(build(), None)


def test_zero_outputscale_has_a_finite_gradient():
    kernel = gk.ScaleKernel(gk.MaternKernel()).initialize(outputscale=0.0)
    C = to_sde(kernel, None).C
    C.sum().backward()
    assert not C.any()
    assert kernel.raw_outputscale.grad == 0
