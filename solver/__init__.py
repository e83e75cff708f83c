"""Robust matrix completion. The names in `__all__` are rmfnl's public Python interface."""

from solver.data.ids import Ids
from solver.data.ratings import Holdout, Ratings
from solver.errors import FitError, InputError, RmfnlError
from solver.fitting import Fit, fit
from solver.model.model import Model, Prediction, Score
from solver.optimize.run import TracePoint
from solver.settings import Settings

__all__ = [
    "Fit",
    "FitError",
    "Holdout",
    "Ids",
    "InputError",
    "Model",
    "Prediction",
    "Ratings",
    "RmfnlError",
    "Score",
    "Settings",
    "TracePoint",
    "fit",
]
