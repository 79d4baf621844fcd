"""Latent force models for GPyTorch."""

from importlib import import_module
from typing import Any

_HOMES = {
    "LinearSystem": "systems.linear",
    "FirstOrder": "systems.first_order",
    "Oscillator": "systems.oscillator",
    "Structure": "systems.structure",
    "Modes": "systems.modes",
    "ModalSystem": "systems.modal",
    "Heat": "systems.heat",
    "Wave": "systems.wave",
    "NonlinearSystem": "systems.nonlinear",
    "SDE": "forces.sde",
    "register_force": "forces.sde",
    "MaternKernel": "forces.kernels",
    "WhiteNoiseKernel": "forces.kernels",
    "IntegratedKernel": "forces.kernels",
    "LatentForceKernel": "gp.kernel",
    "StateSpaceKernel": "gp.kernel",
    "ResponseMean": "gp.mean",
    "LatentForceGP": "gp.model",
    "PoissonLikelihood": "gp.poisson",
    "log_marginal_likelihood": "gp.inference",
    "fit": "gp.fit",
    "predict": "gp.predict",
    "SlowPathWarning": "gp.slow_paths",
    "filtered": "gp.diagnostics",
    "leave_one_out": "gp.diagnostics",
}


def __getattr__(name: str) -> Any:
    if name in ("control", "plotting"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
