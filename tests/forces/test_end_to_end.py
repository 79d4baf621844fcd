"""Every kind of force, through the public calls, in both backends."""

import pytest
import torch
from gpytorch import kernels as gk

import gpytorch_lfm as lfm
from tests.gp.support import (
    StockGP,
    assert_close,
    assert_same_posterior,
    gradients,
    matern,
    series,
    stock_likelihood,
)


class RingingKernel(gk.Kernel):
    """A user's own kernel: exp(−|τ| / lengthscale) cos(2τ)."""

    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        lag = (x1 - x2)[..., 0] if diag else x1 - x2.mT
        return (-lag.abs() / self.lengthscale.squeeze()).exp() * (2 * lag).cos()


@lfm.register_force(RingingKernel)
def _ringing(kernel):
    rate, eye = 1 / kernel.lengthscale, torch.eye(2)
    return lfm.SDE(torch.tensor([[0, -2], [2, 0]]) - rate * eye, (2 * rate).sqrt() * eye, eye[:1])


def periodic():
    return gk.PeriodicKernel().initialize(period_length=3.0, lengthscale=2.0)


STATIONARY = {
    "periodic": lambda: gk.ScaleKernel(periodic()),
    "cosine": lambda: gk.ScaleKernel(gk.CosineKernel()),
    "constant": gk.ConstantKernel,
    "white noise": lambda: lfm.WhiteNoiseKernel(0.7),
    "Matérn 1/2": lambda: matern(0.5),
    "Matérn 7/2": lambda: gk.ScaleKernel(lfm.MaternKernel(3.5)),
    "Matérn 13/2": lambda: lfm.MaternKernel(6.5),
    "sum": lambda: matern(2.5) + gk.ConstantKernel() + lfm.WhiteNoiseKernel(0.1),
    "product": lambda: matern(0.5) * periodic(),
    "product of sums": lambda: (matern() + gk.ConstantKernel()) * gk.CosineKernel(),
    "registered": lambda: gk.ScaleKernel(RingingKernel()),
    "registered, in a product": lambda: RingingKernel() * matern(),
}
FORCES = STATIONARY | {
    "linear": gk.LinearKernel,
    "growing cosine": lambda: gk.LinearKernel() * gk.CosineKernel(),
    "integrated": lambda: lfm.IntegratedKernel(matern(), start=-2.0) + gk.ConstantKernel(),
    "integrated twice": lambda: lfm.IntegratedKernel(matern(0.5), 2, start=-1.0),
    "random walk": lambda: lfm.IntegratedKernel(lfm.WhiteNoiseKernel(), start=-1.0),
}


@pytest.mark.parametrize(
    ("name", "start"), [(name, None) for name in STATIONARY] + [(name, -1.0) for name in FORCES]
)
def test_the_backends_agree(name, start):
    kernel = lfm.LatentForceKernel(lfm.Oscillator(0.4, 2.0), FORCES[name](), start=start)
    model, new = StockGP(*series(25), kernel), torch.linspace(-0.5, 12, 7)
    dense = stock_likelihood(model)
    slopes, posterior = gradients(dense, model), lfm.predict(model, new)
    kernel.backend = "state_space"
    for kernel.engine in "torch", "auto":
        value = stock_likelihood(model)
        assert_close(value, dense)
        assert_close(gradients(value, model), slopes)
        assert_same_posterior(lfm.predict(model, new), posterior)


@pytest.mark.parametrize("name", sorted(FORCES.keys() - {"white noise", "sum"}))
def test_without_physics_it_is_the_plain_kernel(name):
    plain = StockGP(*series(25), FORCES[name]())
    fast = StockGP(
        *plain.train_inputs, plain.train_targets, lfm.StateSpaceKernel(plain.covar_module)
    )
    assert_close(stock_likelihood(fast), stock_likelihood(plain))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gk.MaternKernel(active_dims=[1]),
        lambda: gk.ScaleKernel(gk.MaternKernel(active_dims=[1])),
        lambda: gk.MaternKernel(active_dims=[2]) + gk.ScaleKernel(gk.CosineKernel(active_dims=[2])),
        lambda: gk.MaternKernel(active_dims=[0]) * gk.CosineKernel(active_dims=[0]),
        lambda: lfm.IntegratedKernel(matern(), active_dims=[1]),
    ],
)
def test_a_plain_kernel_keeps_its_column(make):
    kernel, x = make(), torch.rand(9, 3)
    assert_close(lfm.StateSpaceKernel(kernel)(x).to_dense(), kernel(x).to_dense())


@pytest.mark.parametrize("other", [[0], [1, 2], None])
def test_parts_must_read_the_same_column(other):
    with pytest.raises(ValueError, match="same single column"):
        lfm.StateSpaceKernel(gk.MaternKernel(active_dims=[1]) + gk.RBFKernel(active_dims=other))
