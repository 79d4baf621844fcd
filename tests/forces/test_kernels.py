import math
import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels as gk
from gpytorch.priors import LogNormalPrior
from scipy import special
from torch.testing import assert_close

import gpytorch_lfm as lfm
from gpytorch_lfm.forces.sde import to_sde
from tests.forces.dense import TIMES, implied, shaken


@pytest.mark.parametrize("nu", [0.5, 3.5, 20.5])
def test_matern_matches_the_bessel_form(nu):
    kernel = lfm.MaternKernel(nu).initialize(lengthscale=2.0)
    r = math.sqrt(2 * nu) * TIMES.numpy() / 2
    expected = 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)
    np.testing.assert_allclose(kernel(TIMES, torch.zeros(1)).to_dense().detach()[:, 0], expected)
    assert kernel(torch.tensor([0, 1e200])).to_dense().tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("diag", [False, True])
def test_matern_matches_gpytorch_with_batches_and_several_columns(diag):
    options = {"nu": 2.5, "ard_num_dims": 2, "batch_shape": torch.Size([3])}
    ours, stock, x = (
        shaken(lfm.MaternKernel(**options)),
        gk.MaternKernel(**options),
        torch.rand(3, 4, 2),
    )
    stock.load_state_dict(ours.state_dict())
    values = [kernel(x, x.roll(1, 1), diag=diag).to_dense() for kernel in (ours, stock)]
    assert_close(*values)
    sum(values).sum().backward()
    assert_close(ours.raw_lengthscale.grad, stock.raw_lengthscale.grad)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("base", [gk.RBFKernel, gk.CosineKernel, gk.LinearKernel])
def test_integrated_kernel_matches_quadrature(base, order):
    kernel = lfm.IntegratedKernel(shaken(base()), order, start=-0.5)
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(30))
    half = (TIMES[:, None] + 0.5) / 2
    nodes = half * (nodes + 1) - 0.5
    rule = torch.block_diag(*(half * weights * (TIMES[:, None] - nodes) ** (order - 1)))
    expected = rule @ kernel.base_kernel(nodes.flatten()).to_dense() @ rule.T
    ours = kernel(TIMES).to_dense()
    assert_close(ours, expected, rtol=1e-9, atol=1e-12)
    assert_close(implied(kernel, (12, 24)), expected, rtol=1e-8, atol=1e-10)
    assert_close(kernel(TIMES, diag=True), expected.diag())
    assert_close(kernel(TIMES, TIMES.flip(0), diag=True), expected.flip(1).diag())
    assert_close(*(torch.autograd.grad(K.sum(), kernel.parameters()) for K in (ours, expected)))


def test_integrated_white_noise_is_brownian_motion():
    torch.set_default_dtype(torch.float32)
    white = lfm.WhiteNoiseKernel([2.0, 3.0], batch_shape=torch.Size([2]))
    base = gk.ScaleKernel(white * gk.ConstantKernel()) + lfm.WhiteNoiseKernel(0.5)
    density = white.density * math.log(2) ** 2 + 0.5
    t = TIMES.float()[:, None]
    expected = density[:, None, None] * torch.minimum(t, t.T)
    assert_close(lfm.IntegratedKernel(base)(t).to_dense(), expected)
    assert_close(lfm.IntegratedKernel(white)[1](t).to_dense(), 3 * torch.minimum(t, t.T))
    assert lfm.IntegratedKernel(white).expand_batch((4, 2))(t).to_dense().shape == (4, 2, 5, 5)


def test_white_noise_follows_gpytorchs_pattern():
    kernel = lfm.WhiteNoiseKernel(1e-28, density_prior=LogNormalPrior(0.0, 1.0))
    kernel = pickle.loads(pickle.dumps(kernel))
    with pytest.raises(ValueError, match="`density`"):
        kernel.density = -1
    assert_close(kernel.density, torch.tensor(1e-28), rtol=1e-13, atol=0)
    kernel.sample_from_prior("density_prior")
    assert kernel.density > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lfm.MaternKernel(2.0), "`nu`"),
        (lambda: lfm.WhiteNoiseKernel()(TIMES).to_dense(), "no values at single times"),
        (lambda: lfm.IntegratedKernel(gk.RBFKernel(), 3), "`order`"),
        (lambda: lfm.IntegratedKernel(gk.RBFKernel(), start=math.nan), "`start`"),
        (lambda: lfm.IntegratedKernel(gk.RBFKernel(), start=1)(TIMES).to_dense(), "before"),
        (lambda: to_sde(lfm.IntegratedKernel(gk.RBFKernel()), torch.tensor(-1.0)), "before"),
        (lambda: to_sde(lfm.WhiteNoiseKernel() * lfm.WhiteNoiseKernel(), None), "two white"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
