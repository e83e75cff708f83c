"""The published factorization methods. They differ only in loss, majorant, penalty and inner solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from solver.data.units import Units, robust_units
from solver.methods.papers.majorants import Growing, Uniform
from solver.methods.papers.starts import choose_init, stage_name, start
from solver.objective.cells import Cells
from solver.objective.factors import Factors
from solver.objective.losses import Loss
from solver.objective.objective import Objective
from solver.objective.problem import Iterate, Problem
from solver.optimize.engine import Majorant, minimize
from solver.optimize.inner import INNER_SOLVERS
from solver.optimize.run import Outcome, Run, Solution
from solver.settings import Settings

RANK = 10
# On a band about one start in three finds the lowest minimum, and each is cheap.
RUGGED_RESTARTS = 8
LOCAL_RHO = 1e-3
# Rival starts are followed only until their gains are this many times the tolerance.
TRIAL_SLACK = 10

_RUN = {
    "method",
    "clip",
    "init",
    "seed",
    "restarts",
    "max_iterations",
    "tolerance",
    "time_limit",
    "warm_start",
}
L1_SETTINGS = frozenset(
    _RUN | {"rank", "regularization", "standardize", "inner_solver", "nonnegative", "sparsity"}
)
LOSS_SETTINGS = frozenset({"loss", "theta", "delta"})


@dataclass(frozen=True)
class Recipe:
    """One paper's choices. `majorant` is given the tolerance."""

    majorant: Callable[[float], Majorant]
    defaults: dict[str, Any]

    def solve(self, run: Run) -> Solution:
        """Start as the data require, once or several times, and minimise from the best start."""
        settings = self._complete(run)
        units = robust_units(run.ratings.values, centred=False) if settings.standardize else Units()
        problem = Problem(Cells.of(run.ratings, units, run.pool), objective_for(settings, units))
        init = settings.init or choose_init(problem, settings)
        rugged = init == "projection" and not (settings.init or run.warm_start)
        settings = settings.filled(init=init, restarts=RUGGED_RESTARTS if rugged else 1)
        numbers = (n for n in range(settings.restarts or 1) if not (n and run.has_spent()))
        best = min((self._rival(run, problem, settings, n) for n in numbers), key=lambda rival: rival.value)
        return Solution(problem, self._follow(run, "fit", problem, settings, best.factors, 1), settings)

    def _complete(self, run: Run) -> Settings:
        users, items = len(run.ratings.users), len(run.ratings.items)
        settings = run.settings.filled(**self.defaults).filled(
            rank=min(run.warm_start.rank if run.warm_start else RANK, users, items),
            regularization=20 / (users + items),
            standardize=False,
            seed=0,
            max_iterations=500,
            tolerance=1e-4,
        )
        if settings.method == "robust-nmf":
            settings = settings.filled(sparsity=20 / (users + items))
        if settings.loss in ("mcp", "scad"):
            settings = settings.filled(delta=0.05)
        if settings.loss not in (None, "l1", "l2"):
            settings = settings.filled(theta=2.5 if settings.loss == "scad" else 1.0)
        return settings

    def _rival(self, run: Run, problem: Problem, settings: Settings, number: int) -> Iterate:
        """Return one start, taken near enough to its minimum to be compared with the others."""
        factors = start(run, problem, settings, number)
        if settings.restarts == 1 or settings.init == "projection":
            return Iterate(factors, problem.evaluate(factors).value)
        return self._follow(run, stage_name("trial", number), problem, settings, factors, TRIAL_SLACK).iterate

    def _follow(
        self, run: Run, stage: str, problem: Problem, settings: Settings, factors: Factors, slack: float
    ) -> Outcome:
        tolerance, inner = slack * (settings.tolerance or 0.0), INNER_SOLVERS[settings.inner_solver or ""]
        points = minimize(problem, factors, self.majorant(tolerance), inner, run.has_spent)
        return run.follow(
            stage,
            points,
            problem.cells.units,
            tolerance=tolerance,
            max_iterations=settings.max_iterations or 1,
        )


def objective_for(settings: Settings, units: Units) -> Objective:
    """Return the papers' objective, in which lsp, geman and laplace have slope 1/θ at zero."""
    loss = Loss(settings.loss or "l1", settings.theta or 1.0, settings.delta or 0.0)
    return Objective(
        replace(loss, gain=1 / loss.theta) if loss.name in ("lsp", "geman", "laplace") else loss,
        settings.regularization or 0.0,
        nonnegative=bool(settings.nonnegative),
        sparsity=settings.sparsity or 0.0,
        scale=units.scale,
    )


RMFNL = Recipe(lambda _: Majorant(), {"loss": "lsp", "inner_solver": "apg"})
RMF_MM = Recipe(lambda _: Majorant(), {"inner_solver": "ladmpsap"})
RMF_MM_HEURISTIC = Recipe(lambda tolerance: Growing(least_gain=tolerance), {"inner_solver": "ladmpsap"})
RMF_GMMM = Recipe(lambda _: Uniform(), {"inner_solver": "ladmpsap"})
RMF_LMMM = Recipe(lambda _: Uniform(LOCAL_RHO), {"inner_solver": "ladmpsap"})
ROBUST_NMF = replace(RMF_LMMM, defaults={"loss": "l1", "inner_solver": "ladmpsap", "nonnegative": True})
