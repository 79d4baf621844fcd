"""A training step of the dense latent force kernel beside one of a stock RBFKernel.

A step is the marginal likelihood, by Cholesky, and its gradient, through an ordinary ExactGP.
The model is an oscillator with an RBF force, at irregular times, in float64.
"""

import gpytorch
import torch
from _timing import in_turns, options, report
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_lfm as lfm


class Model(gpytorch.models.ExactGP):
    def __init__(self, t, y, kernel):
        super().__init__(t, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel

    def forward(self, t):
        return gpytorch.distributions.MultivariateNormal(t.new_zeros(len(t)), self.covar_module(t))


def training_step(t, y, kernel):
    model = Model(t, y, kernel).to(t)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def step():
        model.zero_grad()
        with gpytorch.settings.max_cholesky_size(len(t)):
            (-likelihood(model(t), y)).backward()

    return step


def rbf(lengthscale):
    kernel = ScaleKernel(RBFKernel())
    kernel.base_kernel.lengthscale = lengthscale
    return kernel


def main():
    parser = options(__doc__)
    parser.add_argument("--size", type=int, default=2000, help="the number of times")
    args = parser.parse_args()
    torch.manual_seed(0)
    t = 100 * torch.rand(args.size, 1, dtype=torch.float64).to(args.device)
    y = t[:, 0].sin() + 0.1 * torch.randn_like(t[:, 0])
    for lengthscale in 3.0, 0.1:
        stock = training_step(t, y, rbf(lengthscale))
        for name, start in ("stationary", None), ("from rest", 0.0):
            kernel = lfm.LatentForceKernel(lfm.Oscillator(0.1, 1.0), rbf(lengthscale), start=start)
            work = f"{args.size} times over {100 / lengthscale:.0f} lengthscales, {name}"
            report(work, *in_turns(training_step(t, y, kernel), stock), target=2)


if __name__ == "__main__":
    main()
