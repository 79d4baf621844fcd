"""One model in both backends: how closely they agree, and what each costs.

The data are simulated from a spring under a smooth force. With an RBF force the Green's-function
backend is exact and takes O(n³) time; the state-space backend takes O(n), and approximates the
RBF kernel to a chosen Padé order. With a Matérn force both are exact.
"""

import argparse
import os
import time
import tracemalloc
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.profiler import profile

import gpytorch_lfm as lfm

ORDERS = [(0, 4), (0, 6), (0, 8), (2, 10), (2, 12), (4, 16), (8, 20)]
SIZES = {"greens": [100, 300, 1000, 2000], "state_space": [100, 1000, 10_000, 30_000]}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--out", default="figures", type=Path, help="where to save the plot")
    options = parser.parse_args(arguments)

    spring = lfm.Oscillator(damping=0.3, stiffness=1.0, learn=())
    t = np.sort(np.random.default_rng(0).uniform(0, 60, 200))
    y = lfm.control.simulate(spring, force, t, noise=0.05**2, seed=0).measurement
    kernel = lfm.LatentForceKernel(spring, ScaleKernel(RBFKernel()), start=0.0)
    model = lfm.LatentForceGP(t, y, kernel).to(options.device)
    print(lfm.fit(model))

    # Switching the backend keeps the fitted parameters.
    exact_likelihood, exact = lfm.log_marginal_likelihood(model), lfm.predict(model, t).force
    kernel.backend, errors = "state_space", {}
    print("Padé order   error in log likelihood   in the force, in posterior deviations")
    for order in ORDERS:
        kernel.pade_order = order
        likelihood = (lfm.log_marginal_likelihood(model) - exact_likelihood).abs().item()
        gap = (lfm.predict(model, t).force.mean - exact.mean) / exact.variance.sqrt()
        errors[order] = likelihood, gap.abs().max().item()
        print(f"{order!s:<10}{likelihood:>26.1e}{errors[order][1]:>40.1e}")

    kernel.pade_order, costs = None, {}
    print("backend            n   seconds        MB   (likelihood and gradient)")
    for backend, sizes in SIZES.items():
        kernel.backend = backend
        for n in sizes:
            times = np.random.default_rng(0).uniform(0, 0.3 * n, n)
            longer = lfm.LatentForceGP(times, force(torch.tensor(times).to(options.device)), kernel)
            costs[backend, n] = seconds, megabytes = cost(longer)
            print(f"{backend:<12}{n:>8}{seconds:>10.3f}{megabytes:>10.1f}")
    draw(errors, costs, options.out)
    return errors, costs


def force(t):
    return torch.sin(0.4 * t) + 0.6 * torch.sin(0.9 * t + 1) + 0.3 * torch.sin(1.7 * t)


def cost(model):
    """The time of a training step, and its peak memory in tensors and NumPy arrays."""

    def step():
        lfm.log_marginal_likelihood(model).backward()
        model.zero_grad()
        if model.train_targets.is_cuda:
            torch.cuda.synchronize()

    step()  # may compile
    begin = time.perf_counter()
    step()
    seconds = time.perf_counter() - begin
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler logs each start and stop
    with profile(profile_memory=True) as tensors:
        tracemalloc.start()
        step()
        _, arrays = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    events = sorted(tensors.events(), key=lambda event: event.time_range.end)
    held = np.cumsum([e.self_cpu_memory_usage + e.self_device_memory_usage for e in events])
    return seconds, (held.max() + arrays) / 1e6


def draw(errors, costs, folder):
    figure, (agreement, *others) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    labels = ["log likelihood", "force, in posterior deviations"]
    agreement.semilogy([f"{a}/{b}" for a, b in errors], list(errors.values()), "o-", label=labels)
    agreement.set(xlabel="Padé order", ylabel="difference between the backends")
    agreement.legend()
    for i, (axis, label) in enumerate(zip(others, ["time (s)", "memory (MB)"], strict=True)):
        for backend, sizes in SIZES.items():
            axis.loglog(sizes, [costs[backend, n][i] for n in sizes], "o-", label=backend)
        axis.set(xlabel="n", ylabel=f"{label} of a training step")
        axis.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "compare_backends.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
