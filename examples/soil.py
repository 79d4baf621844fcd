"""Soil's thermal diffusivity, and the heat flux at its surface, from buried thermometers.

    ∂T/∂t = diffusivity · ∂²T/∂z²        −diffusivity · ∂T/∂z = u(t) at the surface

The flux u is the latent force. The model sees the temperatures at 2, 4, 16 and 32 cm. Those at
8 cm and the measured flux are held out to judge it. Times are in seconds and depths in metres,
and no constant starts from a considered guess. The measured flux lags the surface's, as that of a
buried plate would, so the example also finds the depth whose flux it matches best.

The record is Tilden Meyers's (NOAA/ARL), from Bondville, Illinois, 1998. It is published as
test/forcing98_with_validation.dat in github.com/NOAA-EMC/NoahLSM. Pass August and September as a
table with the columns time_lst (a date), ground_flux_Wm2, and T_2cm, T_4cm, T_8cm, T_16cm and
T_32cm in °C.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from _files import read_table
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_lfm as lfm

# The probe at 64 cm is left out: it jumps by 2 °C on 4 August, which conduction cannot explain.
SEEN, HELD_OUT = (2, 4, 16, 32), 8
BOTTOM = 0.6  # metres; some six damping depths of the daily wave
REFERENCE = "2.7e-07 (amplitude) to 3.2e-07 (phase)"  # of the daily wave between 2 and 16 cm
DAY = 86400.0


def read(path):
    """Seconds, the measured flux, and the temperatures by depth in centimetres."""
    names = {depth: f"T_{depth}cm" for depth in (*SEEN, HELD_OUT)}
    columns = ["ground_flux_Wm2", *names.values()]
    table = read_table(path, columns, dates=["time_lst"])
    order = table["time_lst"].argsort(kind="stable")
    t = (table["time_lst"][order] - table["time_lst"].min()) / np.timedelta64(1, "s")
    for name in columns:
        present = np.isfinite(table[name][order])
        if present.sum() < 24 or np.ptp(t[present]) < DAY:
            raise SystemExit(f"{path} has less than a day, or 24 values, of {name}. Pass more.")
    for name in names.values():
        if (wild := np.abs(table[name]) > 90).any():
            raise SystemExit(
                f"{path}: {name} is {table[name][wild][0]:g} at {table['time_lst'][wild][0]}. "
                "Give temperatures in °C, and leave missing ones empty."
            )
    temperatures = {depth: table[name][order] for depth, name in names.items()}
    return t, table["ground_flux_Wm2"][order], temperatures


def points(t, centimetres):
    """Every time at each depth in turn."""
    return np.column_stack([np.tile(t, len(centimetres)), np.repeat(centimetres, len(t)) / 100])


def make_model(t, temperatures, device):
    """A model of each probe's departure from its own mean, which removes its calibration error."""
    soil = lfm.Heat(
        diffusivity=1.0,
        decay=0.0,
        domain=[(0, BOTTOM)],
        num_modes=12,
        boundary=[("neumann", "dirichlet")],
        sources=["x-"],
        learn=["diffusivity"],
    )
    kernel = lfm.LatentForceKernel(soil, ScaleKernel(MaternKernel(1.5)), backend="state_space")
    y = np.concatenate([temperatures[depth] - np.nanmean(temperatures[depth]) for depth in SEEN])
    return lfm.LatentForceGP(points(t, SEEN), y, kernel).to(device)


def interpolate(values):
    """The straight line between the neighbouring probes, at the held-out depth."""
    above, below = max(d for d in SEEN if d < HELD_OUT), min(d for d in SEEN if d > HELD_OUT)
    share = (HELD_OUT - above) / (below - above)
    return (1 - share) * values[above] + share * values[below]


def draw(t, temperatures, fluxes, folder):
    week = t >= t[-1] - 7 * DAY
    days = t[week] / DAY
    figure, axes = plt.subplots(2, sharex=True, figsize=(10, 6), layout="constrained")
    for axis, curves in zip(axes, (temperatures, fluxes), strict=True):
        for (name, curve), style in zip(curves.items(), ("k.", "C0-", "C1--"), strict=True):
            axis.plot(days, curve[week], style, markersize=3, label=name)
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    axes[0].set(ylabel=f"°C at {HELD_OUT} cm, held out")
    axes[1].set(xlabel="day", ylabel="downward heat flux, W/m²")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "soil.png")
    plt.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    arguments = parser.parse_args(argv)

    t, flux, temperatures = read(arguments.path)
    model = make_model(t, temperatures, arguments.device)
    lfm.fit(model)
    diffusivity = model.covar_module.system.diffusivity.item()
    posterior = lfm.predict(model, points(t, range(13)))
    swings, forces = (
        p.mean.cpu().numpy().reshape(-1, len(t)) for p in (posterior.output, posterior.force)
    )
    # The flux at the surface, then by Fourier's law at 1, 2, … cm.
    conducted = np.vstack([forces[0], diffusivity * (swings[:-2] - swings[2:]) / 0.02])

    # Both estimates take their mean level from the neighbouring probes.
    level = interpolate({depth: np.nanmean(temperatures[depth]) for depth in SEEN})
    measured, ours, plain = (
        temperatures[HELD_OUT],
        level + swings[HELD_OUT],
        interpolate(temperatures),
    )
    judged, metered = np.isfinite(measured + plain), np.isfinite(flux)
    correlations = np.corrcoef(flux[metered], conducted[:, metered])[0, 1:]
    best = correlations.argmax()
    figures = {
        "diffusivity": diffusivity,
        "error": np.sqrt(np.mean((ours - measured)[judged] ** 2)),
        "plain error": np.sqrt(np.mean((plain - measured)[judged] ** 2)),
        "correlation": correlations[0],
        "best correlation": correlations[best],
    }
    print(f"Diffusivity: {figures['diffusivity']:.2g} m²/s; reference {REFERENCE}")
    print(
        f"RMS error at {HELD_OUT} cm, held out: {figures['error']:.2f} °C; "
        f"linear interpolation {figures['plain error']:.2f} °C"
    )
    print(f"Correlation of the surface flux with the measured flux: {correlations[0]:.2f}")
    print(f"The measured flux best matches the model's at {best} cm: {correlations[best]:.2f}")

    # u is the flux over the soil's heat capacity, which temperatures alone cannot tell.
    watts = np.polyval(np.polyfit(conducted[best, metered], flux[metered], 1), conducted)
    curves = {"measured": measured, "heat equation": ours, "linear interpolation": plain}
    fluxes = {
        "measured": flux,
        f"model at {best} cm, scaled to it": watts[best],
        "model at the surface": watts[0],
    }
    draw(t, curves, fluxes, arguments.out)
    return figures


if __name__ == "__main__":
    main()
