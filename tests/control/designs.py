"""Models to design for, and SciPy's view of them."""

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm

import gpytorch_lfm as lfm


def scaled(base, lengthscale=None, outputscale=1.0):
    if lengthscale is not None:
        base.lengthscale = lengthscale
    kernel = ScaleKernel(base)
    kernel.outputscale = outputscale
    return kernel


def spring(force=None, damping=0.1, stiffness=1.0, **options):
    force = scaled(MaternKernel(1.5), 3.0) if force is None else force
    return lfm.LatentForceKernel(lfm.Oscillator(damping, stiffness), force, **options)


def plant(A, B, C, M, force=None, **matrices):
    force = scaled(MaternKernel(0.5), 2.0) if force is None else force
    return lfm.LatentForceKernel(lfm.LinearSystem(A, B, C, M, **matrices), force, start=0.0)


def random_problem(seed, s=4, m=2):
    """A plant that is usually unstable, with two forces, and its costs."""
    rng = np.random.default_rng(seed)
    A, B, C, M, X, U = map(rng.standard_normal, [(s, s), (s, 2), (2, s), (s, m), (s, s), (m, m)])
    forces = [scaled(MaternKernel(2.5), rng.uniform(0.5, 5)), scaled(RBFKernel(), 2.0, 3.0)]
    return plant(A, B, C, M, forces), X @ X.T, U @ U.T + 0.1 * np.eye(m)


def matrices(kernel, X=None):
    """A, B, C and M as arrays, and X padded to the whole state."""
    A, B, C, M = (matrix.numpy(force=True) for matrix in kernel.state_space())
    return (A, B, C, M) if X is None else (A, B, C, M, np.pad(X, (0, len(A) - len(X))))


def held(A, M, X, U, dt, start=0.0):
    """F, G and the weight on (g, c) over one step, by quadrature. X and U may vary."""
    d, m = M.shape
    joint = np.block([[A, M], [np.zeros((m, d + m))]])

    def integrand(t):
        flow = expm(joint * t)
        return flow.T @ block_diag(*(W(start + t) if callable(W) else W for W in (X, U))) @ flow

    return *np.hsplit(expm(joint * dt)[:d], [d]), quad_vec(integrand, 0, dt, epsrel=1e-12)[0]


def assert_near(actual, expected, tolerance=1e-8):
    """Equal to within a fraction of the largest entry."""
    actual, expected = (torch.as_tensor(x).numpy(force=True) for x in (actual, expected))
    assert actual.shape == expected.shape
    assert abs(actual - expected).max() <= tolerance * abs(expected).max()


def assert_gradients(value, parameters, tolerance=1e-5, step=1e-5):
    """Autograd's derivatives of value() equal central differences."""
    parameters = [parameter for parameter in parameters if parameter.requires_grad]
    gradients = torch.autograd.grad(value(), parameters, materialize_grads=True)
    differences = []
    with torch.no_grad():
        for entry in (p.view(-1)[i] for p in parameters for i in range(p.numel())):
            entry.add_(step)
            above = value()
            entry.sub_(2 * step)
            below = value()
            entry.add_(step)
            differences.append((above - below) / (2 * step))
    assert_near(torch.cat([g.flatten() for g in gradients]), torch.stack(differences), tolerance)
