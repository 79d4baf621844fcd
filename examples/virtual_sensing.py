"""Virtual sensing: the loads on a building, and how its floors move, from three accelerometers.

A simulated building of five storeys has gusts on its roof and a machine on its second floor. Its
mass, damping and stiffness are known. Neither load is measured, nor is any displacement.
Accelerometers are blind to a steady or slow load. These loads have no such part, and their kernels
can say so; under a plain Matérn kernel the estimates drift, and the bands widen to match.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from gpytorch.kernels import CosineKernel, MaternKernel, ScaleKernel

import gpytorch_lfm as lfm

FLOORS, MASS, STOREY_STIFFNESS = 5, 3e4, 4e7  # kg and N/m
LOADED, INSTRUMENTED = [4, 1], [0, 2, 4]  # floors, counted from 0
NOISE = 1e-3  # m/s², the accelerometers' standard deviation


def loads(t):
    """Gusts of 0.7-2.5 Hz and a machine of 3-6 Hz, in newtons."""
    random = np.random.default_rng(0)
    hertz = torch.tensor(random.uniform([0.7, 3], [2.5, 6], (40, 2)))
    waves = torch.sin(
        2 * torch.pi * (hertz * t[:, None, None] + torch.tensor(random.random((40, 2))))
    )
    return waves.sum(1) * torch.tensor([1000, 500])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", default="figures", type=Path, help="where to save the plot")
    options = parser.parse_args(arguments)

    drift = np.eye(FLOORS) - np.eye(FLOORS, k=-1)  # of each floor from the one below
    stiffness = STOREY_STIFFNESS * drift.T @ drift
    damping = 0.3 * MASS * np.eye(FLOORS) + 1e-3 * stiffness
    building = lfm.Structure(
        MASS, damping, stiffness, forces=LOADED, acceleration=INSTRUMENTED, learn=()
    )
    t = np.arange(1000) / 50
    truth = lfm.control.simulate(building, loads, t, noise=NOISE**2, seed=0)

    # Each load fills a band of frequencies, whose centre and width are learned.
    forces = [ScaleKernel(MaternKernel(1.5) * CosineKernel()) for _ in LOADED]
    kernel = lfm.LatentForceKernel(building, forces, backend="state_space")
    model = lfm.LatentForceGP(t, truth.measurement, kernel).to(options.device)
    print(lfm.fit(model))
    posterior = lfm.predict(model, t)

    signals = {}
    for names, estimate, true in [
        (["load on the roof (N)", "load of the machine (N)"], posterior.force, truth.force),
        (
            [f"displacement of floor {i + 1} (m)" for i in range(FLOORS)],
            posterior.state,
            truth.state,
        ),
    ]:
        mean, band = estimate.mean.cpu(), 1.96 * estimate.variance.sqrt().cpu()
        signals |= {name: (true[:, i], mean[:, i], band[:, i]) for i, name in enumerate(names)}
    draw(t, signals, options.out)

    figures = {}
    print(f"{'':<30}{'relative error':>16}{'within the 95% band':>22}")
    for name, (true, mean, band) in signals.items():
        error = ((mean - true).norm() / true.norm()).item()
        covered = ((mean - true).abs() < band).double().mean().item()
        figures[name] = error, covered
        print(f"{name:<30}{error:>16.3f}{covered:>22.0%}")
    return figures


def draw(t, signals, folder):
    """Plot the loads, and the two floors that have no sensor, over five seconds."""
    names = list(signals)
    shown = names[:2] + [names[2 + i] for i in range(FLOORS) if i not in INSTRUMENTED]
    figure, axes = plt.subplots(len(shown), sharex=True, figsize=(10, 9), layout="constrained")
    for axis, name in zip(axes, shown, strict=True):
        true, mean, band = signals[name]
        axis.plot(t, mean, label="estimate")
        axis.fill_between(t, mean - band, mean + band, alpha=0.25, linewidth=0, label="95% band")
        axis.plot(t, true, "--", color="C3", linewidth=1, label="truth")
        axis.set(ylabel=name, xlim=(8, 13))
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    axes[-1].set_xlabel("time (s)")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "virtual_sensing.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
