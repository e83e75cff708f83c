"""The default method: RMFNL with a smoothed loss, biases and standardised ratings.

Its stages: `search` chooses the missing settings, `anneal` and `start` come near a minimum by alternating
least squares, and `fit` finishes by majorization-minimization on the dual.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from solver.data.units import robust_units
from solver.errors import FitError
from solver.methods.tuning.rules import is_complete, objective_of
from solver.methods.tuning.search import LOOSEST_TOLERANCE, choose
from solver.model.model import Model
from solver.objective.cells import Cells
from solver.objective.factors import Factors
from solver.objective.objective import Objective
from solver.objective.problem import Iterate, Problem
from solver.optimize.alternating import alternate
from solver.optimize.annealing import anneal
from solver.optimize.engine import Majorant, minimize
from solver.optimize.inner import INNER_SOLVERS, InnerSolver, coordinate
from solver.optimize.run import Run, Solution
from solver.optimize.starts import blank_start, continued_start, reseeded, spectral_start
from solver.settings import MAX_RANK, Settings

# The settings whose meaning the tuned ones depend on, and the tuned ones.
_FRAME = {"loss": "lsp", "biases": True, "standardize": True, "count_exponent": 0.6}
_TUNED = (
    "rank",
    "effective_rank",
    "smoothing",
    "theta",
    "delta",
    "regularization",
    "bias_regularization",
    "tolerance",
)
_RUN = {"inner_solver": "coordinate", "init": "random", "seed": 0, "max_iterations": 200}
# Alternating least squares hands over once it gains less than this many tolerances an iteration.
_HANDOVER = 2.0
LARGEST_RAW = 1e12


def solve(run: Run) -> Solution:
    """Fit the ratings. The result depends on the search only through the settings that it chose."""
    settings = _inherit(run.settings, run.warm_start, min(len(run.ratings.users), len(run.ratings.items)))
    settings = settings.filled(**_FRAME, **_RUN, delta=0.05 if settings.loss in ("mcp", "scad") else None)
    units = robust_units(run.ratings.values, centred=bool(settings.biases))
    units = units if settings.standardize else units._replace(scale=1.0)
    cells = Cells.of(run.ratings, units, run.pool)
    if not settings.standardize and not np.abs(cells.by_user.values).max() <= LARGEST_RAW:
        raise FitError(
            f"Ratings over {LARGEST_RAW:g} from the median would overflow unless standardize is true."
        )
    if not is_complete(settings):
        settings = choose(run, cells, settings)
    settings = settings.filled(tolerance=LOOSEST_TOLERANCE)
    problem = Problem(cells, objective_of(settings, units.scale))
    starts = (
        _start(run, problem, settings, n)
        for n in range(settings.restarts or 1)
        if not (n and run.has_spent())
    )
    factors = min(starts, key=lambda start: start.value).factors
    inner = _inner_solver(settings.inner_solver or "coordinate", problem.objective)
    points = minimize(problem, factors, Majorant(rho=0.05, ease=0.7), inner, run.has_spent)
    outcome = run.follow("fit", points, units, **_limits(settings))
    if settings.effective_rank:
        padded = replace(outcome.iterate, factors=outcome.iterate.factors.resized(settings.rank or 1))
        outcome = outcome._replace(iterate=padded)
    return Solution(problem, outcome, settings)


def _inherit(settings: Settings, earlier: Model | None, highest_rank: int) -> Settings:
    """Take over what an earlier fit chose, unless the caller changes what those numbers mean."""
    if earlier is None or earlier.settings.method != "rmfnl":
        return settings
    old, new = earlier.settings.given(), settings.given()
    if any(new.get(name, old[name]) != old[name] for name in _FRAME):
        return settings
    if new.get("rank", old["rank"]) != old["rank"]:
        old["effective_rank"] = None
    old["rank"] = min(old["rank"], highest_rank)
    return settings.filled(**{name: old.get(name) for name in (*_FRAME, *_TUNED, "nonnegative", "sparsity")})


def _start(run: Run, problem: Problem, settings: Settings, attempt: int) -> Iterate:
    """Return factors near a minimum. Further attempts start at random, and trace under numbered stages."""
    cells, objective, suffix = problem.cells, problem.objective, f"-{attempt + 1}" if attempt else ""
    rank = min(settings.rank or 1, settings.effective_rank or MAX_RANK)
    random = np.random.default_rng([settings.seed or 0, 0, attempt])
    free = (
        Problem(cells, replace(objective, nonnegative=False, sparsity=0.0))
        if objective.constrained
        else problem
    )
    if run.warm_start and not attempt:
        factors = continued_start(cells, rank, run.ratings, run.warm_start, biases=objective.biases)
        reseeded(factors, random, 0.01 * cells.size)
    else:
        factors = (spectral_start if settings.init == "spectral" and not attempt else blank_start)(
            cells, rank, random
        )
        _anneal(run, "anneal" + suffix, free, factors)
    if objective.loss.smoothing and not (objective.constrained and run.warm_start):
        outcome = run.follow(
            "start" + suffix, alternate(free, factors), cells.units, **_limits(settings, _HANDOVER)
        )
        if not objective.constrained:
            return outcome.iterate
    if objective.nonnegative:
        factors = _nonnegative(factors)
    return Iterate(factors, problem.evaluate(factors).value)


def _anneal(run: Run, stage: str, problem: Problem, factors: Factors) -> None:
    """The phases minimise other objectives, so the trace shows the lowest value so far of the real one."""
    lowest = math.inf
    for phase, _ in enumerate(anneal(problem, factors)):
        lowest = min(lowest, problem.evaluate(factors).value)
        if not math.isfinite(lowest) or run.has_spent():
            return
        run.record(stage, phase, lowest, factors, problem.cells.units)


def _nonnegative(factors: Factors) -> Factors:
    """Keep the larger of each factor's two nonnegative halves."""
    sizes = [
        np.linalg.norm((sign * factors.users).clip(0), axis=0)
        * np.linalg.norm((sign * factors.items).clip(0), axis=0)
        for sign in (1, -1)
    ]
    signs = np.where(sizes[0] >= sizes[1], 1, -1)
    for matrix in (factors.users, factors.items):
        matrix[:] = (matrix * signs).clip(0)
    return factors


def _inner_solver(name: str, objective: Objective) -> InnerSolver:
    """Near a smooth minimum one sweep gains nearly all there is. Elsewhere short steps beat long solves."""
    if name != "coordinate":
        return INNER_SOLVERS[name]
    return partial(coordinate, iterations=1 if objective.loss.smoothing and not objective.constrained else 20)


def _limits(settings: Settings, slack: float = 1.0) -> dict[str, Any]:
    return {"tolerance": slack * (settings.tolerance or 0.0), "max_iterations": settings.max_iterations or 1}
