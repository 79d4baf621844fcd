"""A damped spring under an unknown force: learn the force, then control against it.

This is the first experiment of Särkkä, Álvarez and Lawrence, "Gaussian Process Latent Force Models
for Learning and Stochastic Control of Physical Systems". The data are simulated. The model is
fitted to 50 s of them, measures until 90 s and extrapolates to 100 s. Then two regulators take
over at 50 s. They share one filter, and only LFM LQR acts on its estimate of the force.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_lfm as lfm

NOISE = 0.01**2
STATE_COST, CONTROL_COST = 1.0, 0.05  # the paper gives none
FITTED, MEASURED = 5000, 9000  # the samples at 50 s and at 90 s


def force(t):
    return torch.sin(0.23 * t) + torch.sin(0.13 * t)


def rms(values):
    return values.square().mean().sqrt().item()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", default="figures", type=Path, help="where to save the plots")
    options = parser.parse_args(arguments)

    spring = lfm.Oscillator(damping=0.1, stiffness=1.0, learn=())
    t = np.arange(10_001) / 100
    errors = np.r_[np.nan, math.sqrt(NOISE) * np.random.default_rng(0).standard_normal(10_000)]
    free = lfm.control.simulate(spring, force, t, initial_state=[-1, 0], errors=errors)
    y = free.measurement.to(options.device)

    kernel = lfm.LatentForceKernel(
        spring,
        ScaleKernel(RBFKernel()),
        start=0.0,
        initial_covariance=1.0,
        backend="state_space",
        pade_order=(4, 8),
    )
    model = lfm.LatentForceGP(t[1 : FITTED + 1], y[1 : FITTED + 1], kernel, noise=NOISE)
    lfm.fit(model)
    longer = lfm.LatentForceGP(t[1 : MEASURED + 1], y[1 : MEASURED + 1], kernel, noise=NOISE)
    posterior = lfm.predict(longer, t[: MEASURED + 1])
    figures = {
        "log marginal likelihood": lfm.log_marginal_likelihood(model).item(),
        "σ of the force": kernel.forces[0].outputscale.sqrt().item(),
        "ℓ of the force": math.sqrt(2) * kernel.forces[0].base_kernel.lengthscale.item(),
        "RMS error of the position": rms(posterior.output.mean.cpu() - free.output[: MEASURED + 1]),
        "RMS error of the force": rms(posterior.force.mean.cpu() - free.force[: MEASURED + 1]),
    }

    runs = {}
    for name, use_force in ("Basic LQR", False), ("LFM LQR", True):
        law = lfm.control.lqr(kernel, STATE_COST, CONTROL_COST, use_force=use_force)
        runs[name] = run = lfm.control.simulate(
            spring,
            force,
            t[FITTED:],
            controller=lfm.control.Controller(model, law),
            initial_state=free.state[FITTED],
            errors=errors[FITTED:],
        )
        figures[f"{name}: RMS position"] = rms(run.output[1:])  # once it has acted
        figures[f"{name}: cost"] = run.cost(STATE_COST, CONTROL_COST).item()

    for name, value in figures.items():
        print(f"{name:<28}{value:.2f}" if value > 1000 else f"{name:<28}{value:.4g}")
    draw(longer, free, runs, options.out)
    return figures


def draw(model, free, runs, folder):
    """Save the paper's four plots."""
    names = "position", "force", "controlled_position", "control"
    axes = [plt.subplots(figsize=(9, 3.5), layout="constrained")[1] for _ in names]
    position, pushed, controlled, control = axes

    lfm.plotting.plot_posterior(model, free.times, axes=[position, pushed])
    for axis, truth in (position, free.output), (pushed, free.force):
        axis.plot(free.times, truth, "--", color="C3", linewidth=1, label="truth")
        for time in free.times[[FITTED, MEASURED]]:
            axis.axvline(time, color="0.5", linewidth=0.8)

    controlled.plot(free.times, free.output, color="0.7", label="no control")
    control.plot(free.times[FITTED:], -free.force[FITTED:], "--", color="0.4", label="−force")
    for name, run in runs.items():
        controlled.plot(run.times, run.output, label=name)
        control.plot(run.times, run.control, linewidth=1, label=name)

    folder.mkdir(parents=True, exist_ok=True)
    for name, axis in zip(names, axes, strict=True):
        axis.set(xlabel="time (s)", ylabel=name.replace("_", " "))
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
        axis.figure.savefig(folder / f"spring_{name}.png", dpi=130)
        plt.close(axis.figure)
    print(f"Saved four plots in {folder}")


if __name__ == "__main__":
    main()
