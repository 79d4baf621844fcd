"""Models and checks shared by the tests of the controllers."""

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lfm as lfm

rng = np.random.default_rng(0)
TIMES = np.sort(rng.uniform(0, 5, 25))
VALUES = np.stack([np.sin(TIMES), np.cos(TIMES)], -1) + 0.1 * rng.normal(size=(25, 2))


def spring_kernel(backend="state_space"):
    spring = lfm.Oscillator(0.1, 1.0)
    return lfm.LatentForceKernel(spring, ScaleKernel(MaternKernel(1.5)), backend=backend)


def spring_model(t=TIMES, y=VALUES[:, 0], **options):
    return lfm.LatentForceGP(t, y, spring_kernel(), **{"noise": 0.01} | options)


def two_sensor_kernel(backend="state_space"):
    """A displacement sensor, and an accelerometer that feels force and input at once."""
    system = lfm.Structure([[2.0]], [[0.6]], [[3.0]], displacement=[0], acceleration=[0])
    return lfm.LatentForceKernel(system, MaternKernel(1.5), backend=backend)


def regulator(model, **options):
    return lfm.control.lqr(model.covar_module, 1.0, 0.05, **options)


def assert_agrees_with_batch(controller, model, point, tolerance=1e-9):
    """The controller's estimates against the posterior of a model with all its data."""
    posterior = lfm.predict(model, [point])
    for name in "state", "force":
        for moment in "mean", "variance":
            ours, theirs = (getattr(getattr(p, name), moment) for p in (controller, posterior))
            torch.testing.assert_close(ours, theirs.detach().flatten(), rtol=tolerance, atol=0)
