"""Latent force models for GPyTorch: recover a force, learn the physics, and control it."""

from . import control, plotting
from .forces.kernels import IntegratedKernel, MaternKernel, WhiteNoiseKernel
from .forces.sde import SDE, register_force
from .gp.diagnostics import filtered, leave_one_out
from .gp.fitting.fit import fit
from .gp.fitting.report import FitReport
from .gp.inference import log_marginal_likelihood
from .gp.kernel import LatentForceKernel, StateSpaceKernel
from .gp.laplace import ConvergenceWarning
from .gp.mean import ResponseMean
from .gp.model import LatentForceGP
from .gp.poisson import PoissonLikelihood
from .gp.predict import Posterior, predict
from .gp.slow_paths import SlowPathWarning
from .systems.first_order import FirstOrder
from .systems.heat import Heat
from .systems.linear import LinearSystem
from .systems.modal import ModalSystem
from .systems.modes import Modes
from .systems.nonlinear import NonlinearSystem
from .systems.oscillator import Oscillator
from .systems.structure import Structure
from .systems.wave import Wave

__all__ = [
    "SDE",
    "ConvergenceWarning",
    "FirstOrder",
    "FitReport",
    "Heat",
    "IntegratedKernel",
    "LatentForceGP",
    "LatentForceKernel",
    "LinearSystem",
    "MaternKernel",
    "ModalSystem",
    "Modes",
    "NonlinearSystem",
    "Oscillator",
    "PoissonLikelihood",
    "Posterior",
    "ResponseMean",
    "SlowPathWarning",
    "StateSpaceKernel",
    "Structure",
    "Wave",
    "WhiteNoiseKernel",
    "control",
    "filtered",
    "fit",
    "leave_one_out",
    "log_marginal_likelihood",
    "plotting",
    "predict",
    "register_force",
]
