"""The breathing of the biosphere: the net flux of carbon behind the CO2 record of Mauna Loa.

The air accumulates whatever flows into it, CO2' = flux, so the system is an integrator and the
flux is its force: a wandering trend plus a yearly cycle. It is the flux felt at this site,
transport by winds included. Passing weather moves the readings and leaves nothing behind, so it is
a kernel of its own. The weekly record of 1958-2001 (Keeling and Whorf, Scripps Institution of
Oceanography; public domain) comes with statsmodels, and has gaps.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch
from gpytorch.kernels import AdditiveKernel, CosineKernel, MaternKernel, ScaleKernel
from statsmodels.datasets import co2

import gpytorch_lfm as lfm

HARMONICS = 4  # of the yearly cycle


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", default="figures", type=Path, help="where to save the plot")
    options = parser.parse_args(arguments)
    record = co2.load_pandas().data["co2"]

    # A PeriodicKernel would do too, but its many faint harmonics cost two states each.
    seasons = AdditiveKernel(*map(harmonic, range(1, HARMONICS + 1)))
    trend = lfm.IntegratedKernel(lfm.WhiteNoiseKernel())  # a random walk
    air = lfm.LatentForceKernel(
        lfm.FirstOrder(decay=0.0, learn=()),
        trend + ScaleKernel(seasons),
        start=0.0,  # the first date, when the level is its measurement give or take 1 ppm
        initial_covariance=1.0,
        backend="state_space",
    )
    weather = lfm.StateSpaceKernel(ScaleKernel(MaternKernel(0.5)))
    model = lfm.LatentForceGP(
        record.index, record, air + weather, mean=record.iloc[0], time_unit="Y"
    )
    print(lfm.fit(model.to(options.device)))
    days = pd.date_range("1959-01-01", "2001-12-31")
    flux = pd.Series(lfm.predict(model, days).force.mean.cpu().numpy(), days)

    by_month = flux.groupby(flux.index.month).mean()
    figures = {
        "mean flux in the 1960s (ppm/year)": flux["1960":"1969"].mean(),
        "mean flux in the 1990s (ppm/year)": flux["1990":"1999"].mean(),
        "month of the greatest uptake": by_month.idxmin(),
        "flux in that month (ppm/year)": by_month.min(),
        "month of the greatest release": by_month.idxmax(),
        "flux in this month (ppm/year)": by_month.max(),
    }
    draw(model, flux, options.out)
    for name, value in figures.items():
        print(f"{name:<36}{value:.3g}")
    return figures


def harmonic(number):
    """A wave of unknown phase and amplitude that repeats `number` times a year."""
    wave = CosineKernel().initialize(period_length=0.5 / number)  # GPyTorch's is half a period
    return wave.requires_grad_(False)


def draw(model, flux, folder):
    figure, axes = plt.subplot_mosaic("aa;bb;cd", figsize=(11, 9), layout="constrained")
    lfm.plotting.plot_posterior(model, axes=[axes["a"], axes["b"]])
    axes["a"].set(ylabel="CO2 (ppm)")
    for axis in axes["a"], axes["b"]:
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    axes["b"].set(xlabel="", ylabel="net flux (ppm/year)")
    axes["c"].plot(flux.index.day_of_year, flux, ".", markersize=1)
    axes["c"].axhline(0, color="0.5", linewidth=0.8)
    axes["c"].set(xlabel="day of the year", ylabel="net flux (ppm/year)")
    axes["d"].plot(flux.groupby(flux.index.year).mean(), "o-")
    axes["d"].set(ylabel="mean of each year (ppm/year)")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "mauna_loa.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
