"""Design a law against the force, analyse it, and run it in a loop."""

from gpytorch_lfm.control import extended, field_design, field_estimator  # noqa: F401  (they register)
from gpytorch_lfm.control.analysis import Analysis, analyze
from gpytorch_lfm.control.controller import Controller
from gpytorch_lfm.control.cost import average_cost
from gpytorch_lfm.control.design import lqr
from gpytorch_lfm.control.export import export_controller, export_model
from gpytorch_lfm.control.law import Law
from gpytorch_lfm.control.predictive import PredictiveController
from gpytorch_lfm.control.simulate import Trajectory, simulate

__all__ = [
    "Analysis",
    "Controller",
    "Law",
    "PredictiveController",
    "Trajectory",
    "analyze",
    "average_cost",
    "export_controller",
    "export_model",
    "lqr",
    "simulate",
]
