"""Robust matrix completion. The names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING

from solver.errors import FitError, InputError, RmfnlError

if TYPE_CHECKING:
    from solver.data.ids import Ids
    from solver.data.ratings import Holdout, Ratings
    from solver.fitting import Fit, fit
    from solver.model.model import Model, Prediction, Score
    from solver.optimize.run import TracePoint
    from solver.settings import Settings
else:
    # Imported on first use, so that the errors and the settings can be had without loading numba.
    _HOMES = {
        "Fit": "fitting",
        "Holdout": "data.ratings",
        "Ids": "data.ids",
        "Model": "model.model",
        "Prediction": "model.model",
        "Ratings": "data.ratings",
        "Score": "model.model",
        "Settings": "settings",
        "TracePoint": "optimize.run",
        "fit": "fitting",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'solver' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"solver.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *__all__})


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
