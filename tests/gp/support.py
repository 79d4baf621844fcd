"""Models and independent references for the tests of all that faces GPyTorch."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpytorch_lfm as lfm

BACKENDS = ["greens", "state_space"]
ROUTES = [
    pytest.param({"backend": "greens"}, id="greens"),
    pytest.param({"backend": "state_space", "engine": "torch"}, id="torch"),
    pytest.param({"backend": "state_space", "engine": "compiled"}, id="compiled"),
]


def matern(nu=1.5, lengthscale=1.3, outputscale=2.0):
    kernel = ScaleKernel(MaternKernel(nu))
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, outputscale
    return kernel


def spring(nu=1.5, backend="state_space", **options):
    return lfm.LatentForceKernel(lfm.Oscillator(0.4, 2.0), matern(nu), backend=backend, **options)


def two_outputs(backend="state_space", **options):
    system = lfm.FirstOrder([0.5, 2.0], [[1.0, 0.3], [-0.5, 1.0]])
    forces = [matern(1.5), matern(0.5, 3.0, 0.5)]
    return lfm.LatentForceKernel(system, forces, backend=backend, **options)


def series(n=40, outputs=(), span=10.0):
    t = span * torch.rand(n)
    wave = torch.sin(t).reshape(n, *(1 for _ in outputs))
    return t, wave + 0.1 * torch.randn(n, *outputs)


class StockGP(gpytorch.models.ExactGP):
    """An ExactGP as GPyTorch's tutorials write it."""

    def __init__(self, x, y, kernel, likelihood=None, mean=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = mean or gpytorch.means.ZeroMean()
        self.covar_module = kernel

    def forward(self, x):
        multitask = isinstance(self.mean_module, gpytorch.means.MultitaskMean)
        normal = MultitaskMultivariateNormal if multitask else MultivariateNormal
        return normal(self.mean_module(x), self.covar_module(x))


def stock_likelihood(model, *params):
    """The total log marginal likelihood, by GPyTorch's own objective."""
    model.train()
    prior = model(*model.train_inputs)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(prior, model.train_targets, *params) * prior.event_shape.numel()


def gradients(value, model):
    learned = [p for p in model.parameters() if p.requires_grad]
    return torch.cat([g.flatten() for g in torch.autograd.grad(value.sum(), learned)])


def assert_close(actual, expected, tolerance=1e-8):
    """Equal to ``tolerance`` of the largest entry."""
    actual, expected = (torch.as_tensor(v).detach().double() for v in (actual, expected))
    assert actual.shape == expected.shape
    assert torch.isfinite(expected).all()
    torch.testing.assert_close(
        actual, expected, rtol=0, atol=tolerance * expected.abs().max().item()
    )


def assert_same_posterior(actual, expected, tolerance=1e-8):
    for name in ("output", "force", "state"):
        for got, wanted in zip(getattr(actual, name), getattr(expected, name), strict=True):
            assert_close(got, wanted, tolerance)


def celerite_spring(damping=0.4, stiffness=2.0, lengthscale=1.3, outputscale=2.0):
    """``spring(nu=0.5)`` as a celerite2 term, by the residues of its spectrum."""
    from celerite2 import terms

    rate = 1 / lengthscale
    poles = np.array([-rate, *np.roots([1, damping, stiffness])], dtype=complex)
    weights = [
        2 * rate * outputscale / (np.prod(-pole - poles) * np.prod(pole - np.delete(poles, i)))
        for i, pole in enumerate(poles)
    ]
    return terms.RealTerm(a=weights[0].real, c=rate) + terms.ComplexTerm(
        a=2 * weights[1].real, b=-2 * weights[1].imag, c=-poles[1].real, d=poles[1].imag
    )


class LargestTensor(TorchDispatchMode):
    """Records the most numbers that any one operation has allocated."""

    size = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor):
                self.size = max(self.size, leaf.untyped_storage().size() // leaf.element_size())
        return result
