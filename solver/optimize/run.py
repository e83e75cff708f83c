"""A fit in progress: its clock, its trace, and the one loop that decides when a stage stops."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from solver.data.ratings import Holdout, Ratings
from solver.data.units import Units
from solver.errors import FitError
from solver.kernels.threads import Pool
from solver.model.model import Model, rated_pairs, score_predictions
from solver.objective.factors import Factors
from solver.objective.predictor import Predictor
from solver.objective.problem import Iterate, Problem
from solver.settings import Settings

StopReason = Literal["converged", "max_iterations", "time_limit"]


class TracePoint(NamedTuple):
    """One iteration. `seconds` counts from the solver's start, without holdout scoring and reporting."""

    stage: str
    iteration: int
    objective: float
    seconds: float
    holdout_rmse: float | None


class Outcome(NamedTuple):
    """Where a stage ended."""

    iterate: Iterate
    iterations: int
    stop_reason: StopReason


class Solution(NamedTuple):
    """What a method returns: the problem that it solved, its last stage, and every setting that it used."""

    problem: Problem
    outcome: Outcome
    settings: Settings


class Run:
    """What a method is given. The holdout stays private to it, so that no method can learn from it."""

    def __init__(
        self,
        ratings: Ratings,
        settings: Settings,
        pool: Pool,
        *,
        holdout: Holdout | None = None,
        warm_start: Model | None = None,
        on_progress: Callable[[TracePoint], None] | None = None,
    ) -> None:
        self.ratings, self.settings, self.pool, self.warm_start = ratings, settings, pool, warm_start
        self.trace: list[TracePoint] = []
        self.warnings: list[str] = []
        self._pairs = None if holdout is None else rated_pairs(holdout, ratings)
        self._on_progress = on_progress
        self._began = time.perf_counter()
        self.clip = _clip_range(settings, ratings)

    @property
    def seconds(self) -> float:
        """The solver's time so far."""
        return time.perf_counter() - self._began

    def has_spent(self, share: float = 1.0) -> bool:
        """Tell whether this share of the time limit has passed."""
        return self.seconds >= share * (self.settings.time_limit or math.inf)

    def follow(
        self, stage: str, iterates: Iterable[Iterate], units: Units, *, tolerance: float, max_iterations: int
    ) -> Outcome:
        """Trace falling iterates until one gains less than `tolerance` of the objective, or a limit is met.

        The first is iteration 0. A rise, which only rounding can cause, is left out and ends the stage.
        """
        last, count = None, 0
        for count, iterate in enumerate(iterates):
            if not math.isfinite(iterate.value):
                raise FitError(
                    f"The objective is not finite at iteration {count} of the {stage} stage; "
                    "standardize the ratings or raise the regularization."
                )
            gain = math.inf if last is None else last.value - iterate.value
            if last is not None and gain < 0:
                count -= 1
                break
            self.record(stage, count, iterate.value, iterate.factors, units)
            last = iterate
            if gain < tolerance * abs(iterate.value) or iterate.value == 0:
                break
            if count >= max_iterations:
                return Outcome(last, count, "max_iterations")
            if self.has_spent():
                break
        assert last is not None
        return Outcome(last, count, "time_limit" if self.has_spent() else "converged")

    def record(
        self,
        stage: str,
        iteration: int,
        value: float,
        factors: Factors | None = None,
        units: Units | None = None,
    ) -> None:
        """Add a point to the trace and report it, with the clock stopped."""
        seconds = self.seconds
        error = self._holdout_rmse(factors, units) if factors and units else None
        self.trace.append(TracePoint(stage, iteration, float(value), seconds, error))
        if self._on_progress:
            self._on_progress(self.trace[-1])
        self._began = time.perf_counter() - seconds

    def _holdout_rmse(self, factors: Factors, units: Units) -> float | None:
        if self._pairs is None:
            return None
        rows, columns, values = self._pairs
        biases = factors.user_biases, factors.item_biases
        predictor = Predictor.of(factors.offset, biases, (factors.users, factors.items))
        found = units.centre + units.scale * predictor.predict(rows, columns)
        return score_predictions(found.clip(*self.clip) if self.clip else found, values).rmse


def _clip_range(settings: Settings, ratings: Ratings) -> tuple[float, float] | None:
    if isinstance(settings.clip, tuple):
        return settings.clip
    return None if settings.clip is False else (float(ratings.values.min()), float(ratings.values.max()))
