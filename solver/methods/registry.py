"""The table of methods."""

from collections.abc import Callable
from typing import NamedTuple

from solver.methods import default
from solver.methods.papers import factorization, schatten
from solver.methods.papers.factorization import L1_SETTINGS, LOSS_SETTINGS
from solver.optimize.run import Run, Solution
from solver.settings import Settings


class Method(NamedTuple):
    """How to fit, and which settings the caller may give, `warm_start` among them."""

    solve: Callable[[Run], Solution]
    settings: frozenset[str]


METHODS = {
    "rmfnl": Method(default.solve, frozenset({*Settings.model_fields, "warm_start"} - {"p"})),
    "rmfnl-paper": Method(factorization.RMFNL.solve, L1_SETTINGS | LOSS_SETTINGS),
    "rmf-mm": Method(factorization.RMF_MM.solve, L1_SETTINGS),
    "rmf-mm-heuristic": Method(factorization.RMF_MM_HEURISTIC.solve, L1_SETTINGS),
    "rmf-gmmm": Method(factorization.RMF_GMMM.solve, L1_SETTINGS),
    "rmf-lmmm": Method(factorization.RMF_LMMM.solve, L1_SETTINGS),
    "robust-nmf": Method(factorization.ROBUST_NMF.solve, L1_SETTINGS | LOSS_SETTINGS),
    "schatten": Method(schatten.solve, schatten.SETTINGS),
}


def method_for(settings: Settings) -> Method:
    """Return the method that the settings ask for."""
    return METHODS[settings.method or "rmfnl"]
