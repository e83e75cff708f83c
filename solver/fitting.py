"""From ratings and settings to a model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import count

import numpy as np
from threadpoolctl import ThreadpoolController

from solver.campaigns.search import Findings, find_campaigns
from solver.data.ratings import Holdout, Ratings
from solver.errors import FitError, InputError
from solver.kernels.arrays import Floats
from solver.kernels.threads import Pool, available_threads
from solver.methods.planning import highest_rank, review
from solver.methods.registry import method_for
from solver.model.model import Model, Score
from solver.model.quality import Baselines, Quality
from solver.objective.problem import Point
from solver.objective.stage import Stage
from solver.objective.trial import FEWEST_RATINGS, Split, Trial
from solver.optimize.run import Run, Solution, StopReason, TracePoint
from solver.relevance.fitting import Earlier, Fitted, fit_relevance
from solver.settings import Settings


@dataclass(frozen=True)
class Fit:
    """A model and how it was reached. Fitting again with `settings` gives the same model, with no search."""

    model: Model
    settings: Settings
    trace: list[TracePoint] = field(repr=False)
    iterations: int
    objective: float
    stop_reason: StopReason
    seconds: float
    holdout: Score | None
    warnings: list[str]
    quality: Quality | None = None


def fit(
    ratings: Ratings,
    settings: Settings | None = None,
    *,
    holdout: Holdout | None = None,
    warm_start: Model | None = None,
    on_progress: Callable[[TracePoint], None] | None = None,
    threads: int | None = None,
) -> Fit:
    """Fit a model, choosing from the ratings whatever the settings leave out.

    `holdout` is scored after each iteration and never influences the fit. `warm_start` is an earlier model
    to continue from, matched by id. `on_progress` gets each trace point, and stops the fit by raising.
    `threads` defaults to the cores available, and never changes the result.
    """
    if not isinstance(ratings, Ratings):
        raise InputError("ratings must be a Ratings; see Ratings.from_columns and Ratings.from_sparse.")
    settings = settings or Settings()
    warnings = review(settings, ratings, warm_start=warm_start is not None)
    if settings.rank:
        settings = settings.model_copy(update={"rank": min(settings.rank, highest_rank(ratings))})
    # BLAS threads would compete with the pool's, and their number would change the rounding.
    # Overflow needs no warning, because a result that is not finite is refused.
    with (
        Pool(threads or available_threads()) as pool,
        _libraries().limit(limits=1),
        np.errstate(all="ignore"),
    ):
        run = Run(ratings, settings, pool, holdout=holdout, warm_start=warm_start, on_progress=on_progress)
        default = settings.method in (None, "rmfnl")
        chosen = settings.filled(campaigns="discount" if default else "off", relevance=default)
        found = Findings(None, None, [])
        if chosen.campaigns != "off":
            found = find_campaigns(ratings, chosen, _stage(run, "campaigns"))
        if chosen.campaigns == "discount" and found.discounted is not None:
            run.ratings = ratings.select(~found.discounted)
        quality, lists = None, Fitted(None, {}, None, None, [])
        if chosen.relevance:
            old = warm_start
            earlier = Earlier(old.relevance, old.settings, old.ratings) if old and old.relevance else None
            trial = None if earlier else _trial(run, settings)
            stage = _stage(run, "relevance")
            lists = fit_relevance(run.ratings, chosen, stage, trial=trial, earlier=earlier)
            warnings += lists.warnings
            if trial:
                held = trial.split.random
                errors = trial.predictor.predict(held.user_numbers(), held.item_numbers) - held.values
                biases = trial.predictor._replace(user_factors=0 * trial.predictor.user_factors)
                plain = biases.predict(held.user_numbers(), held.item_numbers) - held.values
                baselines = Baselines(float(held.values.std()), float(plain.std()), lists.popular_ndcg)
                rmse = float(np.sqrt(np.mean(errors**2)))
                quality = Quality(len(held), rmse, float(np.abs(errors).mean()), baselines, lists.ndcg)
        solution = method_for(settings).solve(run)
        model, outcome = _model(run, solution), solution.outcome
        if run.ratings is not ratings and found.discounted is not None:
            trust = np.zeros(len(ratings), np.float32)
            trust[~found.discounted] = model.weights
            model = replace(model, ratings=ratings, weights=trust)
        model = replace(model, campaigns=found.report)
        warnings += found.warnings
        model = replace(model, relevance=lists.relevance, settings=model.settings.filled(**lists.settings))
        seconds = run.seconds
    return Fit(
        model=model,
        settings=model.settings,
        trace=run.trace,
        iterations=outcome.iterations,
        objective=float(outcome.iterate.value),
        stop_reason=outcome.stop_reason,
        seconds=seconds,
        holdout=None if holdout is None else model.score(holdout),
        warnings=warnings + run.warnings,
        quality=quality,
    )


def _stage(run: Run, name: str) -> Stage:
    steps = count()
    return Stage(
        run.pool, run.settings.seed or 0, lambda value: run.record(name, next(steps), value), run.has_spent
    )


def _trial(run: Run, settings: Settings) -> Trial | None:
    if len(run.ratings) < FEWEST_RATINGS:
        return None
    split = Split.of(run.ratings, settings.seed or 0)
    part = Run(split.training, settings, run.pool)
    return Trial(split, _model(part, method_for(settings).solve(part)).predictor)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _model(run: Run, solution: Solution) -> Model:
    """Convert a solution to the caller's units."""
    factors, (centre, scale) = solution.outcome.iterate.factors, solution.problem.cells.units
    root = np.float32(math.sqrt(scale))
    model = Model(
        ratings=run.ratings,
        weights=_trust(solution),
        objective=solution.problem.objective,
        settings=solution.settings.filled(method="rmfnl", clip=True),
        offset=centre + scale * factors.offset,
        clip=run.clip,
        user_biases=factors.user_biases * np.float64(scale),
        item_biases=factors.item_biases * np.float64(scale),
        user_factors=factors.users[:, : factors.rank] * root,
        item_factors=factors.items[:, : factors.rank] * root,
    )
    parts = model.offset, model.user_biases, model.item_biases, model.user_factors, model.item_factors
    if not all(np.isfinite(part).all() for part in parts):
        raise FitError("The model is not finite; standardize the ratings or raise the regularization.")
    return model


def _trust(solution: Solution) -> Floats:
    """Each rating's pull on the fit, relative to what it would be if the loss's core went on for ever."""
    problem, point = solution.problem, solution.outcome.iterate
    point = point if isinstance(point, Point) else problem.evaluate(point.factors)
    loss, weights = problem.objective.loss, np.empty_like(point.slopes)
    smoothing, full = float(loss.smoothing), float(loss.slope(0.0))

    def fill(first: int, last: int) -> None:
        tail = smoothing / np.maximum(np.abs(point.residuals[first:last]), smoothing) if smoothing else 1
        weights[first:last] = np.minimum(point.slopes[first:last] * tail / full, 1)

    problem.cells.map_slices(fill)
    return weights
