"""The paper's second experiment: a heat source crosses a plate, and control keeps the plate cool.

    ∂f/∂t = 0.001 ∇²f − 0.2 f + u + c        on [−1, 1]², with f = 0 on the edges

A grid of 20 × 20 noisy thermometers watches f. The source u is recovered from them without
control, and then the plate is regulated by a law that ignores the estimated source (Basic LQR)
and by one that acts against it (LFM LQR).
"""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_lfm as lfm

TIMES = 0.1 * torch.arange(151, dtype=torch.float64)
LINE = -0.96 + 0.1 * torch.arange(20, dtype=torch.float64)
SENSORS = torch.cartesian_prod(LINE, LINE)
NOISE = 0.01**2
STATE_COST, CONTROL_COST = 1.0, 0.05
SNAPSHOT = 69  # the step that the paper's maps show
PIXELS = torch.linspace(-1, 1, 50, dtype=torch.float64)
MAP = torch.cartesian_prod(PIXELS, PIXELS)


def source(step):
    """The true source at a step, as a function of position."""
    t, centre = TIMES[step], 0.5 - 2 * (step + 1) / 151
    strength = torch.sigmoid(5 * (t - 1)) * torch.sigmoid(5 * (8 - t))
    return lambda x: strength / ((x - centre).square().sum(1) + 0.04)


def make_kernel(plate):
    force = ScaleKernel(RBFKernel(active_dims=[0]) * RBFKernel(active_dims=[1, 2]))
    in_time, in_space = force.base_kernel.kernels
    force.outputscale, in_time.lengthscale, in_space.lengthscale = 100.0**2, 0.5, 0.05
    return lfm.LatentForceKernel(plate, force, start=0, backend="state_space", pade_order=(4, 8))


def make_model(kernel, measurements, device):
    """A model of the first instants' ``measurements``, shaped (instants, sensors)."""
    x = torch.cartesian_prod(TIMES[: len(measurements)], LINE, LINE)
    return lfm.LatentForceGP(x.to(device), measurements.flatten().to(device), kernel, noise=NOISE)


def experiment(device):
    """The model of the uncontrolled plate, and the plate's run under each controller."""
    plate = lfm.Heat(diffusivity=0.001, decay=0.2, domain=[(-1, 1), (-1, 1)], num_modes=(10, 10))
    loads = torch.stack([plate.modes.project(source(step)) for step in range(len(TIMES))])
    plant, kernel = plate.at(SENSORS), make_kernel(plate).to(device)

    def run(controller):
        return lfm.control.simulate(
            plant, loads, TIMES, controller=controller, noise=NOISE, seed=0, interpolation="hold"
        )

    runs = {"No control": run(None)}
    measurements = runs["No control"].measurement
    for name, use_force in ("Basic LQR", False), ("LFM LQR", True):
        law = lfm.control.lqr(kernel, STATE_COST, CONTROL_COST, use_force=use_force)
        runs[name] = run(lfm.control.Controller(make_model(kernel, measurements[:1], device), law))
    return make_model(kernel, measurements, device), runs


def summarise(run):
    """The largest and the RMS temperature at the sensors, and the cost J."""
    figures = (
        run.output.max(),
        run.output.square().mean().sqrt(),
        run.cost(STATE_COST, CONTROL_COST),
    )
    return [figure.item() for figure in figures]


def draw_map(axis, values, title):
    field, line = values.view(len(PIXELS), -1).T.cpu().numpy(), PIXELS.numpy()
    top = abs(field).max()
    mesh = axis.pcolormesh(line, line, field, cmap="RdBu_r", vmin=-top, vmax=top, shading="gouraud")
    axis.figure.colorbar(mesh, ax=axis)
    axis.set(title=title, xlabel="x", ylabel="y", aspect="equal")


def draw(model, runs, estimate, folder):
    folder.mkdir(parents=True, exist_ok=True)
    modes, free, t = model.covar_module.system.modes(MAP), runs["No control"], TIMES[SNAPSHOT]

    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    draw_map(axes[0, 0], modes @ free.state[SNAPSHOT], "True temperature")
    draw_map(axes[0, 1], modes @ free.force[SNAPSHOT], "True source")
    draw_map(axes[1, 0], estimate.output.mean, "Estimated temperature")
    draw_map(axes[1, 1], estimate.force.mean, "Estimated source")
    for axis in axes[1]:
        axis.plot(*SENSORS.T, ".", color="0.4", markersize=1.5)
    figure.suptitle(f"Without control, at t = {t:g}")
    figure.savefig(folder / "heat_estimates.png")

    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    for axis, name in zip(axes[0], ("Basic LQR", "LFM LQR"), strict=True):
        draw_map(axis, modes @ runs[name].state[SNAPSHOT], f"Temperature under {name}")
        axes[1, 0].plot(TIMES, runs[name].output.amax(1), label=name)
    axes[1, 0].set(title="Largest temperature", xlabel="time")
    axes[1, 0].legend()
    draw_map(axes[1, 1], modes @ runs["LFM LQR"].control[SNAPSHOT], "Input of LFM LQR")
    figure.suptitle(f"With control; maps at t = {t:g}")
    figure.savefig(folder / "heat_control.png")

    animation = lfm.plotting.animate_field(model, TIMES[5:91:5], "force", resolution=50)
    animation.save(folder / "heat_source.gif", writer="pillow", dpi=70)
    plt.close("all")


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    arguments = parser.parse_args(argv)

    with warnings.catch_warnings():
        # The paper's prior is finer than its modes, and so is nearly white across them.
        warnings.filterwarnings("ignore", "The truncation")
        begin = time.perf_counter()
        model, runs = experiment(arguments.device)
        print(f"{'Controller':<12}{'Largest':>10}{'RMS':>10}{'J':>10}")
        table = {name: summarise(run) for name, run in runs.items()}
        for name, row in table.items():
            print(f"{name:<12}" + "".join(f"{figure:>10.4g}" for figure in row))

        estimate = lfm.predict(model, torch.cartesian_prod(TIMES[[SNAPSHOT]], PIXELS, PIXELS))
        true = model.covar_module.system.modes(MAP) @ runs["No control"].force[SNAPSHOT]
        error = (estimate.force.mean.cpu() - true).norm() / true.norm()
        print(f"Relative error of the source recovered at t = {TIMES[SNAPSHOT]:g}: {error:.3f}")
        print(f"Computed in {time.perf_counter() - begin:.1f} s")
        draw(model, runs, estimate, arguments.out)
    return table


if __name__ == "__main__":
    main()
