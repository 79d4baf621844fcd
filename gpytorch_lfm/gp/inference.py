"""Choosing between exact inference and repeated linearisation."""

from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP
from torch import Tensor

from .problem import Problem
from .terms import latent_force_kernel


def is_exact(model: ExactGP) -> bool:
    """Whether a model has linear physics and Gaussian noise."""
    kernel = latent_force_kernel(model)
    linear = kernel is None or kernel.system.linear
    return linear and isinstance(model.likelihood, _GaussianLikelihoodBase)


def problem_of(model: ExactGP) -> Problem:
    """The inference problem that a model poses."""
    if not isinstance(model, ExactGP) or is_exact(model):
        return Problem(model)
    from .laplace import LaplaceProblem

    return LaplaceProblem(model)


def log_marginal_likelihood(model: ExactGP) -> Tensor:
    """log p(y) of a model's training data: the total, without priors, shaped as the batch.

    It is differentiable, in float64, and the same whatever GPyTorch's settings. For nonlinear
    physics or a likelihood that is not Gaussian it is a Laplace approximation.

    Args:
        model: A :class:`LatentForceGP` or any other ``ExactGP``.
    """
    return problem_of(model).log_marginal()
