"""Counts whose rate is the exponential of the output."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor
from torch.distributions import Poisson


class PoissonLikelihood(_OneDimensionalLikelihood):
    """y ~ Poisson(exp(f)), where f is the model's output: the log of the expected count.

    It has no parameters. The model's ``mean`` sets the typical level, and is the place for the
    log of an exposure that differs between counts. It also serves GPyTorch's variational models.
    """

    def __init__(self) -> None:
        super().__init__()

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Poisson:
        return Poisson(function_samples.exp())

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """E log p(y | f) = y μ − exp(μ + σ² / 2) − log y!, for f ~ N(μ, σ²)."""
        mean, variance = function_dist.mean, function_dist.variance
        return observations * mean - (mean + variance / 2).exp() - torch.lgamma(observations + 1)
