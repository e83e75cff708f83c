"""The covariance model as one of the default method's contestants."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rmfnl.solver.covariance import fitting
from rmfnl.solver.covariance.layout import row_order
from rmfnl.solver.covariance.learning import Effort
from rmfnl.solver.covariance.posterior import CovariancePosterior, TableModel
from rmfnl.solver.data.bounds import is_graded
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.data.units import Units
from rmfnl.solver.kernels.arrays import Array
from rmfnl.solver.methods.contestant import Contestant, Tuned
from rmfnl.solver.methods.solved import Solved, model_of
from rmfnl.solver.model.model import Model
from rmfnl.solver.objective.factors import Factors
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.objective.objective import Objective
from rmfnl.solver.objective.problem import Iterate
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import FEWEST_RATINGS, Split
from rmfnl.solver.optimize.run import Outcome, Run, StopReason
from rmfnl.solver.settings import MAX_RANK, Settings

# The filled table may have this many times the observed cells, or this many cells in all.
_MOST_GROWTH, _SMALL_TABLE = 20, 2**20
# The least share of observed cells, in the rows that have any, at which the model joins a contest.
_LEAST_DENSITY, _LEAST_GRADED_DENSITY = 0.25, 0.5
# An update that only adds cells keeps the earlier parameters, until the table has grown by this factor.
_MOST_REUSE = 1.1
# A trial has few trees, which it hardly misses, and few draws, since nothing reads its deviations.
_TRIAL_TREES, _TRIAL_DRAWS = 2, 2
# Further folds are tried until this many cells have been predicted.
_ENOUGH_HELD_OUT = 1000
# The model's rank is its number of columns, which says little about the matrix's own.
_MOST_FACTORS = 40


def _full_rank(ratings: Ratings) -> int:
    return min(len(ratings.users), len(ratings.items))


def _obstacle(ratings: Ratings, settings: Settings) -> str | None:
    cells = len(ratings.users) * len(ratings.items)
    is_asked_for = settings.model == "covariance" or settings.ordered
    obstacles = {
        f"more than {MAX_RANK} items": len(ratings.items) > MAX_RANK,
        f"a matrix with under 1 in {_MOST_GROWTH} cells observed": cells
        > max(_MOST_GROWTH * len(ratings), _SMALL_TABLE),
        "the setting biases": settings.biases is False,
        "the setting loss": settings.loss not in (None, "lsp"),
        "the setting effective_rank": settings.effective_rank is not None,
        "the setting rank": settings.rank is not None
        and (settings.rank < _full_rank(ratings) or not is_asked_for),
        "ordered rows whose ids are neither numbers nor dates": settings.ordered
        and row_order(ratings) is None,
    }
    return next((name for name, holds in obstacles.items() if holds), None)


def _may_win(ratings: Ratings) -> bool:
    """A covariance needs each pair of columns to be observed together in many rows, for its width."""
    rows = np.count_nonzero(ratings.user_counts)
    graded = is_graded(ratings.values)
    if graded and len(ratings) < FEWEST_RATINGS:
        return False
    least = _LEAST_GRADED_DENSITY if graded else _LEAST_DENSITY
    width = np.count_nonzero(ratings.item_counts)
    density = len(ratings) / (rows * width)
    return bool(not ratings.all_equal and density >= least and rows * density**2 >= width / 2)


def _untuned(ratings: Ratings, given: Settings) -> Settings:
    return given.filled(
        model="covariance", ordered=False, rank=_full_rank(ratings), tolerance=fitting.TOLERANCE
    )


def _effort(ratings: Ratings, settings: Settings) -> Effort:
    tolerance = fitting.TOLERANCE if settings.tolerance is None else settings.tolerance
    return fitting.effort_for(ratings, tolerance, settings.max_iterations or 1)


def _tune(ratings: Ratings, given: Settings, folds: Sequence[Split], stage: Stage) -> Tuned:
    """The first fold settles `ordered`. The others only add held-out predictions."""
    effort = _effort(ratings, given)
    # On a large table the trees are most of the cost, and the model tends to lose unless they help.
    is_large = effort.trees <= _TRIAL_TREES
    effort = effort._replace(trees=min(effort.trees, _TRIAL_TREES), draws=_TRIAL_DRAWS, sparing=is_large)
    quiet = replace(stage, report=lambda _: None)
    ordered, predictions, first = given.ordered, [], None
    for fold in folds:
        # A fold of a large table has a sample of the rows, but a series needs them all.
        training = fold.training if fold.share == 1 or ordered is False else _without(ratings, fold.random)
        model = fitting.learn_table(training, ordered, effort, quiet)
        ordered = ordered or model.is_ordered
        training = training if ordered else fold.training
        predictor = fitting.complete(training, model, _full_rank(ratings), stage.pool).predictor
        predictions.append(predictor.predict(*fold.pairs))
        first = first or predictor
        errors = np.abs(predictions[-1] - fold.random.values) / model.scales[fold.random.item_numbers]
        stage.report(float(errors.clip(max=1e6).mean()))
        if stage.expired() or sum(map(len, predictions)) >= _ENOUGH_HELD_OUT:
            break
    assert first
    return Tuned(_untuned(ratings, given.filled(ordered=ordered)), predictions, first)


def _keys(ratings: Ratings, users: Array) -> Array:
    """Number the cells row by row, with these numbers for the users."""
    keys = np.repeat(users.astype(np.int64) * len(ratings.items), ratings.user_counts)
    keys += ratings.item_numbers
    return keys


def _without(ratings: Ratings, part: Ratings) -> Ratings:
    users, kept = np.arange(len(ratings.users)), np.ones(len(ratings), bool)
    kept[np.searchsorted(_keys(ratings, users), _keys(part, users))] = False
    return ratings.select(kept)


def _reusable(earlier: Model | None, ratings: Ratings, settings: Settings) -> TableModel | None:
    """Return an earlier fit's parameters, if all they were learnt from still stands and little is new."""
    if not (
        earlier and isinstance(earlier.posterior, CovariancePosterior) and earlier.items == ratings.items
    ):
        return None
    model, old = earlier.posterior.model, earlier.ratings
    if earlier.settings.ordered != settings.ordered or len(ratings) > _MOST_REUSE * model.cells:
        return None
    if ratings.weights is not None or old.weights is not None:
        return None
    new_keys, old_keys = (
        _keys(ratings, np.arange(len(ratings.users))),
        _keys(old, ratings.users.numbers(old.users)),
    )
    places = np.searchsorted(new_keys, old_keys).clip(max=len(ratings) - 1)
    stands = np.array_equal(new_keys[places], old_keys) and np.array_equal(ratings.values[places], old.values)
    return model if stands and (model.spreads > 0).all() and old.item_counts.all() else None


def _solve(run: Run, settings: Settings) -> Solved:
    values: list[float] = []

    def report(value: float) -> None:
        values.append(min([value, *values[-1:]]))
        run.record("fit", len(values) - 1, values[-1])

    ratings, effort = run.ratings, _effort(run.ratings, settings)
    model = _reusable(run.warm_start, ratings, settings) or fitting.learn_table(
        ratings, bool(settings.ordered), effort, Stage(run.pool, report=report, expired=run.has_spent)
    )
    predictor, trust, posterior = fitting.complete(ratings, model, settings.rank or 1, run.pool)
    posterior = replace(posterior, deviation_factor=settings.deviation_factor or 1.0)
    arrays: Any = predictor.user_factors, predictor.item_factors, predictor.user_biases, predictor.item_biases
    last = replace(Factors(settings.rank or 1, *arrays), offset=predictor.offset)
    value = values[-1] if values else 0.0
    run.record("fit", len(values), value, last, Units())
    reason: StopReason = "max_iterations" if len(values) >= effort.max_iterations else "converged"
    outcome = Outcome(Iterate(last, value), len(values), "time_limit" if run.has_spent() else reason)
    objective = Objective(Loss("lsp"), 0.0, scale=float(np.median(model.scales)))
    return Solved(model_of(run, settings, predictor, trust, objective, posterior), outcome)


def peak_bytes(ratings: Ratings) -> int:
    """Return an upper estimate of what a trial or the final fit adds to the ratings and their folds."""
    # A trial may copy the ratings, and an update compares their keys with the earlier ones.
    return fitting.memory_needed(ratings) + 36 * len(ratings)


CONTESTANT = Contestant(
    obstacle=_obstacle,
    may_win=_may_win,
    is_complete=lambda given: given.ordered is not None,
    tune=_tune,
    untuned=_untuned,
    solve=_solve,
    tuned_settings=("ordered", "tolerance"),
    # Held-out cells lie in rows that have others, so they cannot show that only order fills an empty row.
    is_irreplaceable=lambda ratings, settings: bool(settings.ordered and not ratings.user_counts.all()),
    factors=lambda settings: min(settings.rank or 0, _MOST_FACTORS),
)
