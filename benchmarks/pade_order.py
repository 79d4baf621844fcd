"""How closely each Padé order follows the RBF kernel, in covariance and in low-noise likelihood.

The data are the first 50 s of the paper's spring: 5,000 positions with noise 0.01. The reference
is order (16, 32), whose covariance is within 1e-14 of the exact kernel's.
"""

import numpy as np
import torch
from _timing import options
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.integrate import solve_ivp

import gpytorch_lfm as lfm
from gpytorch_lfm.forces.sde import to_sde
from gpytorch_lfm.linalg.exponential import transition

REFERENCE = (16, 32)
SETTINGS = [(3.4, 13.05), (0.86, 9.58)]  # the reference's optimum, and that of order (4, 8)
ORDERS = [(2, 4), (0, 6), (4, 8), (2, 8), (0, 8), (0, 10), (2, 10), (6, 12), (2, 12), (8, 16)]


def covariance_error(order: tuple[int, int]) -> float:
    """The largest error of the covariance, as a share of the variance."""
    lags = torch.linspace(0, 12, 600)
    A, _, C, *_ = to_sde(RBFKernel().initialize(lengthscale=1.0), None, order)
    covariance = (C @ transition(A, None, lags)[0] @ C.T).flatten()
    return (covariance - (-(lags**2) / 2).exp()).abs().max().item()


def spring_data() -> tuple[np.ndarray, np.ndarray]:
    """Times and noisy positions."""

    def rate(t: float, f: np.ndarray) -> list[float]:
        return [f[1], np.sin(0.23 * t) + np.sin(0.13 * t) - 0.1 * f[1] - f[0]]

    t = np.arange(1, 5001) / 100
    position = solve_ivp(rate, (0, 50), [-1, 0], "DOP853", t, rtol=1e-12, atol=1e-14).y[0]
    return t, position + 0.01 * np.random.default_rng(0).standard_normal(len(t))


def main() -> None:
    device = options(__doc__).parse_args().device
    torch.set_default_dtype(torch.float64)
    force = ScaleKernel(RBFKernel())
    spring = lfm.Oscillator(0.1, 1.0, learn=())
    kernel = lfm.LatentForceKernel(
        spring, force, start=0.0, initial_covariance=1.0, backend="state_space", engine="torch"
    )
    model = lfm.LatentForceGP(*spring_data(), kernel, noise=1e-4).to(device)

    @torch.no_grad()
    def likelihoods(order: tuple[int, int]) -> np.ndarray:
        kernel.pade_order, values = order, []
        for sigma, lengthscale in SETTINGS:
            force.outputscale, force.base_kernel.lengthscale = sigma**2, lengthscale
            values.append(lfm.log_marginal_likelihood(model).item())
        return np.array(values)

    exact = likelihoods(REFERENCE)
    print(f"Log likelihood at (σ, lengthscale) = {SETTINGS}: {exact.round(2)}")
    print("order     states  covariance error  errors in log likelihood")
    for order in ORDERS:
        errors = "".join(f"{error:>12.2f}" for error in likelihoods(order) - exact)
        print(f"{order!s:<10}{order[1]:>6}{covariance_error(order):>18.1e}{errors}", flush=True)


if __name__ == "__main__":
    main()
