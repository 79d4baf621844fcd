"""Two coupled heaters: learn the rig from a record, then control the learned model within limits.

PATH is 2_Regression/Energy_balance_MIMO/Python_minimize/data.txt from github.com/APMonitor/arduino
(Apache-2.0): ten minutes of two heater settings and two temperatures from a Temperature Control
Lab. The settings are known inputs. Whatever they do not explain is a latent flow of heat.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from _files import read_table
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ConstantMean, MultitaskMean

import gpytorch_lfm as lfm

TIME = "Time (sec)"
HEATERS = ["Heater 1 (%)", "Heater 2 (%)"]
TEMPERATURES = ["Temperature 1 (degC)", "Temperature 2 (degC)"]
FITTED = 0.75  # the share of the record that the fit sees
LIMITS = (0, 100)
DRIFT = 3e-6  # (°C/s)² of variance that a lasting disturbance gains each second


class Rig(lfm.LinearSystem):
    """Each heater loses heat to the room and to the other, and its sensor lags behind it.

    The states are the two heaters' and the two sensors' temperatures above the room's.
    """

    def __init__(self):
        super().__init__()
        self.register_constant("loss", 0.01)  # 1/s, shared: the two are built alike
        self.register_constant("coupling", 0.001)  # 1/s
        self.register_constant("power", [0.005, 0.005])  # °C/s for each %
        self.register_constant("lag", 20.0)  # s

    def matrices(self):
        loss, coupling, power, lag = map(self.constant, ["loss", "coupling", "power", "lag"])
        one = torch.eye(2, dtype=loss.dtype, device=loss.device)
        heaters = coupling * (1 - 2 * one) - loss * one
        A = torch.cat([torch.cat([heaters, 0 * one], 1), torch.cat([one, -one], 1) / lag])
        B, C = torch.cat([one, 0 * one]), torch.cat([0 * one, one], 1)
        return A, B, C, B * power


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors), axis=0))


def read(path):
    """The times, the heaters' settings and the temperatures."""
    table = read_table(path, [TIME, *HEATERS, *TEMPERATURES])
    t, heaters, y = (
        table[TIME],
        *(np.column_stack([table[name] for name in names]) for names in (HEATERS, TEMPERATURES)),
    )
    if len(t) < 40 or not np.isfinite(np.c_[t, heaters]).all() or (np.diff(t) < 0).any():
        raise SystemExit(f"{path} needs 40 or more rows in order, with times and both heaters.")
    return t, heaters, y


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PATH", type=Path)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", default="figures", type=Path, help="where to save the plots")
    options = parser.parse_args(arguments)

    t, heaters, y = read(options.path)
    seen = int(FITTED * len(t))

    rig, gusts = Rig(), ScaleKernel(MaternKernel(0.5))
    room = MultitaskMean(ConstantMean(), num_tasks=2)
    for level, first in zip(room.base_means, np.nanmean(y[:10], axis=0), strict=True):
        level.constant = first
    room.requires_grad_(False)  # the record begins with the rig at rest

    def model_of(rows, force, noise=None):
        kernel = lfm.LatentForceKernel(rig, [force, force], start=t[0], backend="state_space")
        values = torch.as_tensor(y[:rows], device=options.device)
        return lfm.LatentForceGP(
            t[:rows], values, kernel, noise=noise, mean=room, control=(t, heaters)
        )

    model = model_of(seen, gusts)
    print(lfm.fit(model))

    whole = model_of(len(t), gusts, model.likelihood.noise)
    forecast = lfm.predict(model, t[seen:]).output.mean.numpy(force=True)
    physics = model.mean_module(whole.train_inputs[0][seen:]).numpy(force=True)
    innovations = lfm.filtered(whole).innovations.residual.numpy(force=True)
    figures = {
        "one step ahead": rms(innovations[seen:]),
        "forecast": rms(y[seen:] - forecast),
        "forecast without the disturbance": rms(y[seen:] - physics),
        "last value held": rms(y[seen:] - y[seen - 1]),
    }
    print(f"\nRMS error (°C) of each temperature over the held-out {t[-1] - t[seen]:.0f} s")
    for name, (first, second) in figures.items():
        print(f"  {name:<34}{first:6.3f}{second:8.3f}")

    levels = np.array([level.constant.item() for level in room.base_means])
    targets = np.array([45.0, 40.0])
    # The record has no lasting disturbance. The controller must expect one, to leave no offset.
    wander = lfm.WhiteNoiseKernel(DRIFT)
    wary = model_of(len(t), gusts + lfm.IntegratedKernel(wander), model.likelihood.noise)
    runs, costs = control(wary, levels, targets)
    print(f"\nSimulated control to {targets[0]:g} and {targets[1]:g} °C, with a draught")
    for name, cost in costs.items():
        print(f"  {name:<34}cost {cost:.0f}")

    options.out.mkdir(parents=True, exist_ok=True)
    draw_fit(model, t, y, seen, options.out / "tclab_fit.png")
    draw_control(runs, levels, targets, options.out / "tclab_control.png")
    return figures, runs, costs


def control(model, levels, targets):
    """Take over where the record ends, with the learned rig as the plant."""
    kernel, dt = model.covar_module, 4.0
    t = model.train_inputs[0].max().item() + np.arange(901.0)
    state_cost, control_cost, reference = [0, 0, 1, 1], 1e-3, np.tile(targets - levels, 2)
    law = lfm.control.lqr(
        kernel, state_cost, control_cost, dt=dt, reference=reference, offset_free=True
    )
    controllers = {
        "clipped LQR": lfm.control.Controller(model, law),
        "predictive": lfm.control.PredictiveController(model, law, limits=LIMITS),
    }
    draught = np.outer(t >= t[300], [-0.08, -0.03])  # °C/s
    runs = {
        name: lfm.control.simulate(
            kernel.system,
            draught,
            t,
            controller=controller,
            initial_state=controller.state.mean,
            noise=model.likelihood.noise,
            errors=levels,  # the plant's outputs are above the room, and the sensors' are not
            seed=0,
            limits=LIMITS,
            every=int(dt),
        )
        for name, controller in controllers.items()
    }
    return runs, {
        name: run.cost(state_cost, control_cost, reference).item() for name, run in runs.items()
    }


def draw_fit(model, t, y, seen, path):
    output, force = lfm.plotting.plot_posterior(model, t)
    output.plot(t[seen:], y[seen:], ".", color="0.2", markersize=2)
    output.annotate(" held out", (t[seen], 0.03), xycoords=("data", "axes fraction"))
    for axis, label in (output, "temperature (°C)"), (force, "disturbance (°C/s)"):
        axis.axvline(t[seen], color="0.5", linewidth=0.8)
        axis.set_ylabel(label)
        axis.legend(loc="upper left", fontsize="small", ncols=2)
    force.set_xlabel("time (s)")
    output.figure.savefig(path, dpi=130)
    plt.close(output.figure)


def draw_control(runs, levels, targets, path):
    figure, (output, heat) = plt.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
    for (name, run), style in zip(runs.items(), [":", "-"], strict=True):
        for i in range(2):
            output.plot(
                run.times,
                run.output[:, i] + levels[i],
                f"C{i}{style}",
                label=f"{name}, heater {i + 1}",
            )
            heat.step(run.times, run.control[:, i], f"C{i}{style}", where="post", linewidth=1)
    for target in targets:
        output.axhline(target, color="0.5", linewidth=0.8)
    output.set_ylabel("temperature (°C)")
    output.legend(fontsize="small", ncols=2)
    heat.set(xlabel="time (s)", ylabel="heater (%)")
    figure.savefig(path, dpi=130)
    plt.close(figure)


if __name__ == "__main__":
    main()
