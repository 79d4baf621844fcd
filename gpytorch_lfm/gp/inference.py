"""Choosing between exact inference and repeated linearisation."""

from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP
from torch import Tensor

from .laplace import LaplaceProblem, NonlinearProblem
from .problem import Problem
from .terms import latent_force_kernel


def is_exact(model: ExactGP) -> bool:
    """Whether a model has linear physics and Gaussian noise."""
    return _is_linear(model) and isinstance(model.likelihood, _GaussianLikelihoodBase)


def problem_of(model: ExactGP) -> Problem:
    """The inference problem that a model poses."""
    if not isinstance(model, ExactGP) or is_exact(model):
        return Problem(model)
    return LaplaceProblem(model) if _is_linear(model) else NonlinearProblem(model)


def log_marginal_likelihood(model: ExactGP) -> Tensor:
    """log p(y) of a model's training data: the total, without priors, shaped as the batch.

    It is differentiable, in float64, and the same whatever GPyTorch's settings. For nonlinear
    physics or a likelihood that is not Gaussian it is a Laplace approximation.

    Args:
        model: A :class:`LatentForceGP` or any other ``ExactGP``.
    """
    return problem_of(model).log_marginal()


def _is_linear(model: ExactGP) -> bool:
    kernel = latent_force_kernel(model)
    return kernel is None or kernel.system.linear
