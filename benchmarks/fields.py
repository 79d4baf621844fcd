"""The paper's heat model beside a dense NumPy Kalman filter.

Ours is the likelihood with its gradient, through a stock marginal likelihood, on shuffled points.
The peer computes the likelihood alone, from transition matrices that it is handed for free. Its
covariance is dense, but it multiplies by none of the zeros in the transition or the sensors' rows.
"""

import math
import resource
import warnings

import numpy as np
import scipy.linalg
import torch
from _timing import in_turns, options, report, seconds
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_lfm as lfm

STEP, NOISE = 0.1, 1e-4


def heat_model(modes, line, instants, device):
    """A model of ``modes``² modes with sensors at ``line`` × ``line``, and its values in order."""
    force = ScaleKernel(RBFKernel(active_dims=[0]) * RBFKernel(active_dims=[1, 2]))
    time, space = force.base_kernel.kernels
    force.outputscale, time.lengthscale, space.lengthscale = 1e4, 0.5, 0.05
    heat = lfm.Heat(0.001, 0.2, [(-1, 1), (-1, 1)], modes)
    kernel = lfm.LatentForceKernel(heat, force, start=0, backend="state_space", pade_order=(4, 8))
    x = torch.cartesian_prod(STEP * torch.arange(instants), line, line)
    y = x[:, 0].sin() * torch.cos(x[:, 1:] * math.pi / 2).prod(1) + 0.01 * torch.randn(len(x))
    order = torch.randperm(len(x))
    model = lfm.LatentForceGP(x[order].to(device), y[order].to(device), kernel.to(device))
    model.likelihood.noise = NOISE
    return model, y.view(instants, -1).numpy()


def training_step(model):
    """The likelihood with its gradient, as a function to time."""
    objective = ExactMarginalLogLikelihood(model.likelihood, model)

    def step():
        model.zero_grad()
        value = objective(model(*model.train_inputs), model.train_targets)
        value.backward()
        return value.item() * len(model.train_targets)

    return step


def dense_filter(model, line, values):
    """The likelihood by a filter with a dense covariance, as a function to time."""
    kernel = model.covar_module
    H = kernel.system.modes(torch.cartesian_prod(line, line)).numpy()
    A, B, _, _ = (matrix.numpy(force=True) for matrix in kernel.state_space())
    size, modes = len(A), H.shape[1]
    depth = size // modes
    # Put each mode's states together, its temperature first, so that F is block diagonal.
    own = np.arange(size).reshape(depth, modes).T
    blocks, together = (own[:, :, None], own[:, None, :]), np.ix_(own.ravel(), own.ravel())
    A, W = A[blocks], (B @ B.T)[blocks]
    joint = scipy.linalg.expm(STEP * np.block([[A, W], [0 * A, -A.swapaxes(1, 2)]]))
    F = joint[:, :depth, :depth].copy()
    Q = scipy.linalg.block_diag(*joint[:, :depth, depth:] @ F.swapaxes(1, 2))
    initial, R = kernel._augmented().covariance.numpy(force=True)[together], NOISE * np.eye(len(H))

    def times_F(X):
        return (F @ X.reshape(modes, depth, -1)).reshape(X.shape)

    def likelihood():
        mean, P, total = np.zeros(size), initial.copy(), 0.0
        for k, y in enumerate(values):
            if k:
                mean, P = times_F(mean), times_F(times_F(P).T)
                P += Q
            HP = H @ P[::depth]
            L = np.linalg.cholesky(HP[:, ::depth] @ H.T + R)
            # SciPy's triangular solver has a BLAS of its own, whose threads may fight NumPy's.
            whiten = np.linalg.inv(L)
            V, w = whiten @ HP, whiten @ (y - H @ mean[::depth])
            mean = mean + V.T @ w
            P -= V.T @ V
            total -= (w @ w + len(y) * math.log(2 * math.pi)) / 2 + np.log(L.diagonal()).sum()
        return total

    return likelihood


def main():
    parser = options(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    device, repeats = arguments.device, arguments.repeats
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "The truncation")  # the paper's force is finer than its modes

    line = -0.96 + 0.1 * torch.arange(20)
    model, values = heat_model(10, line, 151, device)
    step, peer = training_step(model), dense_filter(model, line, values)
    print(f"Log likelihood: ours {step():.10g}, dense {peer():.10g}")
    ours, dense = in_turns(step, peer, rounds=repeats)
    report("900 states, the paper's 400 sensors, 151 instants", ours, dense, 4)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")

    model.train_targets[torch.rand(len(model.train_targets)) < 0.1] = torch.nan
    report("The same with a tenth of the values missing", seconds(step, repeats), dense, 4)

    centres = (2 * torch.arange(32) + 1) / 32 - 1
    sizes = (10, line + 0.01, 151), (32, centres, 1500)
    steps = (training_step(heat_model(*size, device)[0]) for size in sizes)
    small, large = in_turns(*steps, rounds=repeats)
    report("The same on an orthogonal grid", small, dense, 0.1)
    growth = 1024 * 1500 / (100 * 151)
    report("1,024 modes × 1,500 instants, beside linear growth", large, growth * small, 1)


if __name__ == "__main__":
    main()
