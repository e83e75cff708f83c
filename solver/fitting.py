"""From ratings and settings to a model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from rmfnl.solver.campaigns.search import Findings, find_campaigns
from rmfnl.solver.data.bounds import Bounds, is_graded
from rmfnl.solver.data.ratings import Holdout, Ratings
from rmfnl.solver.errors import InputError
from rmfnl.solver.kernels.threads import Pool, available_threads
from rmfnl.solver.methods import default
from rmfnl.solver.methods.default import Plan
from rmfnl.solver.methods.planning import highest_rank, review
from rmfnl.solver.methods.registry import method_for, name_of
from rmfnl.solver.methods.solved import Solved
from rmfnl.solver.methods.stages import stage_of
from rmfnl.solver.methods.tuning.shapes import is_harsh
from rmfnl.solver.model.model import Model, Score
from rmfnl.solver.model.personal import personalized
from rmfnl.solver.model.quality import Quality, measure, warnings_about
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import FEWEST_RATINGS, Trial
from rmfnl.solver.optimize.run import Run, StopReason, TracePoint
from rmfnl.solver.relevance.training import Earlier, Fitted, fit_relevance
from rmfnl.solver.settings import Settings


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
    settings = _with_defaults(settings, ratings, warm_start)
    # BLAS threads would compete with the pool's, and their number would change the rounding.
    # Overflow needs no warning, because a result that is not finite is refused.
    with (
        Pool(threads or available_threads()) as pool,
        _threaded_libraries().limit(limits=1),
        np.errstate(all="ignore"),
    ):
        run = Run(ratings, settings, pool, holdout=holdout, warm_start=warm_start, on_progress=on_progress)
        solved, quality = _run_stages(run)
        seconds = run.seconds
    model, outcome = solved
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


def _with_defaults(settings: Settings, ratings: Ratings, warm_start: Model | None) -> Settings:
    """Settle what must be known before any stage runs."""
    if settings.rank:
        settings = settings.model_copy(update={"rank": min(settings.rank, highest_rank(ratings))})
    if name_of(settings) != "rmfnl":
        return settings
    settings = default.inherit(settings, warm_start, ratings)
    # Settings that describe a penalised model completely must go on giving that very model.
    return settings.filled(
        campaigns="report" if default.fixes_penalties(settings) else "discount", relevance=True
    )


def _run_stages(run: Run) -> tuple[Solved, Quality | None]:
    """Discount campaigns, choose the settings, fit what people choose, and then fit how they rate it."""
    submitted = run.ratings
    findings = _find_campaigns(run)
    discounted = findings.discounted if run.settings.campaigns == "discount" else None
    if discounted is not None:
        run.ratings = submitted.select(~discounted)
    method = method_for(run.settings)
    lists, quality = _lists_and_quality(run, method.plan(run), submitted)
    model, outcome = method.solve(run)
    if discounted is not None:
        trust = np.zeros(len(submitted), np.float32)
        trust[~discounted] = model.weights
        model = replace(model, ratings=submitted, weights=trust)
    run.warnings += findings.warnings + lists.warnings
    model = personalized(replace(model, campaigns=findings.report, relevance=lists.relevance))
    return Solved(model, outcome), quality


def _find_campaigns(run: Run) -> Findings:
    if run.settings.campaigns in (None, "off"):
        return Findings(None, None, [])
    # This search is never cut short by the time limit, and adds nothing to the trace.
    return find_campaigns(run.ratings, run.settings, Stage(run.pool))


def _lists_and_quality(run: Run, plan: Plan, submitted: Ratings) -> tuple[Fitted, Quality | None]:
    """Complete the run's settings. This is the last use of the plan, which holds a copy of many ratings."""
    run.bounds = Bounds.of(plan.settings.clip, submitted)
    lists, quality = run.pool.both(
        lambda: _fit_relevance(run, plan.trial if len(run.ratings) >= FEWEST_RATINGS else None),
        lambda: _measure(run, plan),
    )
    run.settings = plan.settings.filled(**lists.settings)
    return lists, quality and quality.with_lists(lists.ndcg, lists.popular_ndcg)


def _fit_relevance(run: Run, trial: Trial | None) -> Fitted:
    if not run.settings.relevance:
        return Fitted(None, {}, None, None, [])
    old = run.warm_start
    earlier = Earlier(old.relevance, old.settings, old.ratings) if old and old.relevance else None
    return fit_relevance(run.ratings, run.settings, stage_of(run, "relevance"), trial=trial, earlier=earlier)


def _measure(run: Run, plan: Plan) -> Quality | None:
    if not plan.predictions:
        return None
    quality = measure(plan.folds, plan.predictions, run.bounds)
    if len(run.ratings) >= FEWEST_RATINGS:
        graded = is_graded(run.ratings.values)
        run.warnings += warnings_about(quality, damaged=is_harsh(plan.settings), graded=graded)
    return quality


def _threaded_libraries() -> ThreadpoolController:
    """Leave alone those on one thread: after a fork, any setting makes OpenBLAS start threads that spin."""
    libraries = _libraries()
    return libraries.select(
        filepath=[each["filepath"] for each in libraries.info() if each["num_threads"] > 1]
    )


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
