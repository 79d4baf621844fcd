"""Who is in the room? Recover the source of an office's CO2, and compare it with the truth.

PATH is datatest.txt or datatraining.txt from github.com/LuisM78/Occupancy-detection-data
(Candanedo and Feldheim, Energy and Buildings 112, 2016), with the columns date, CO2 and Occupancy.
Ventilation draws the CO2 towards its outdoor level, and people are the hidden force that raises
it. The model never sees the Occupancy column, which serves only to score it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from _files import read_table
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.stats import mannwhitneyu

import gpytorch_lfm as lfm

OUTDOORS = 420.0  # ppm
VENTILATION = 1.0  # changes of air an hour


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", default="figures", type=Path, help="where to save the plot")
    options = parser.parse_args(arguments)
    dates, co2, occupancy = read(options.path)

    room = lfm.FirstOrder(decay=VENTILATION, learn=())
    # People come and go slowly. White noise takes up the draughts, and predictions leave it out.
    force = ScaleKernel(MaternKernel(0.5)) + lfm.WhiteNoiseKernel()
    kernel = lfm.LatentForceKernel(room, force, backend="state_space")
    model = lfm.LatentForceGP(dates, co2, kernel, mean=OUTDOORS, time_unit="h").to(options.device)
    print(lfm.fit(model))
    source = lfm.predict(model, dates).force.mean.cpu().numpy()

    figures = {"AUC of the CO2": auc(co2, occupancy), "AUC of the force": auc(source, occupancy)}
    draw(model, dates, occupancy, options.out)
    for name, value in figures.items():
        print(f"{name:<18}{value:.3f}")
    return figures


def read(path):
    """The dates, the CO2 in ppm, and whether anyone was there. The last two may have gaps."""
    table = read_table(path, ["CO2", "Occupancy"], dates=["date"])
    co2, occupancy = table["CO2"], table["Occupancy"]
    if np.isnan(co2).all():
        raise SystemExit(f"{path} has no CO2 values. Pass the whole file.")
    if set(occupancy[~np.isnan(occupancy + co2)]) != {0, 1}:
        raise SystemExit(f"{path}: Occupancy must be 0 or 1, and have both. Pass the whole file.")
    return table["date"], co2, occupancy


def auc(score, occupancy):
    """The chance that an occupied minute scores above an empty one."""
    occupied, empty = (score[(occupancy == label) & ~np.isnan(score)] for label in (1, 0))
    return mannwhitneyu(occupied, empty).statistic / (len(occupied) * len(empty))


def draw(model, dates, occupancy, folder):
    level, source = lfm.plotting.plot_posterior(model)
    order = dates.argsort()
    for axis, label in (level, "CO2 (ppm)"), (source, "source (ppm/h)"):
        style = {"transform": axis.get_xaxis_transform(), "color": "C1", "alpha": 0.2, "lw": 0}
        axis.fill_between(dates[order], occupancy[order], step="mid", label="occupied", **style)
        axis.set(xlabel="", ylabel=label)
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    level.figure.savefig(folder / "occupancy.png", dpi=130)
    plt.close(level.figure)


if __name__ == "__main__":
    main()
