"""The search: a short walk over recipes, in which each trial continues from the best fit so far."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice, pairwise
from operator import mul

import numpy as np

from solver.kernels.arrays import LANES, Floats
from solver.methods.tuning.rules import SHAPES, Noise, Recipe, complete, noise_strength, objective_of
from solver.methods.tuning.validation import Gain, Validation
from solver.objective.cells import Cells
from solver.objective.factors import Factors
from solver.objective.problem import Problem
from solver.optimize.alternating import alternate
from solver.optimize.run import Run
from solver.optimize.starts import blank_start, reseeded
from solver.settings import MAX_RANK, Settings

FEWEST_RATINGS = 100
FIRST = Recipe(shape=2, caution=0.95, rank=32)
TINY_UPLOAD = Recipe(shape=1, caution=0.95, rank=8)
HIGHEST_RANK = 128
# Steps in the penalty start fine, for noisy ratings, and lengthen, for nearly exact ones.
LOWER, HIGHER = (0.87, 0.8, 0.5, 0.3, 0.2, 0.2), (1.15, 1.25, 1.5, 2.0, 2.0)
# A few clear factors need almost no penalty; a fading spectrum needs one that keeps the noise out.
CLEAR_GAP, OBVIOUS_GAP, CLEAR_CAUTION = 2.0, 20.0, 0.1
# A factor has died out below this share of the noise.
FAINT = 0.01
# Rank costs time in fitting and in serving, so it must be worth this share of the validation loss.
WORTH_RANK = 0.003
# The final fit has more ratings and may support more factors, so a doubtful cut must gain this share.
WORTH_CUTTING = 0.02
# Absolute error's say, beside squared error's, in the choice between losses.
MINOR_VOTE = 1 / 3
LOOSEST_TOLERANCE, TIGHTEST_TOLERANCE = 2e-4, 1e-6
SHARE_OF_TIME_LIMIT = 0.5


def choose(run: Run, cells: Cells, given: Settings) -> Settings:
    """Return the settings with the rank, the loss's widths, the penalties and the tolerance filled in."""
    recipe, noise, tolerance = TINY_UPLOAD, Noise.guess(cells.size), LOOSEST_TOLERANCE
    if len(cells) >= FEWEST_RATINGS:
        search = _Search(run, cells, given)
        search.walk()
        recipe, noise, tolerance = search.best.recipe, search.best.noise, search.tolerance()
        if given.rank and recipe.rank < search.most:
            given = given.filled(effective_rank=recipe.rank)
        elif search.validation.whole:  # Drop dead factors, but only whole vectors: less saves no time.
            recipe = recipe._replace(rank=min(recipe.rank, (search.best.alive() // LANES + 1) * LANES))
    recipe = recipe._replace(rank=min(recipe.rank, *cells.shape))
    strength = noise_strength(cells, given.count_exponent or 0.0)
    return complete(given, recipe, noise, strength).filled(tolerance=tolerance)


@dataclass(frozen=True)
class _Trial:
    recipe: Recipe
    factors: Factors
    errors: Floats
    noise: Noise

    def strengths(self) -> Floats:
        """The size of each factor's part in a prediction, in noise deviations, at least FAINT and falling.

        Quantiles overlook a factor that serves only a few rows, as one that has seized on outliers does.
        """
        sides = (
            side[:: len(side) // 2000 + 1, : self.factors.rank]
            for side in (self.factors.users, self.factors.items)
        )
        users, items = (np.sort(np.abs(side), axis=0)[int(0.8 * len(side))] for side in sides)
        return np.maximum.accumulate(np.maximum(users * items / self.noise.deviation, FAINT)[::-1])[::-1]

    def alive(self) -> int:
        """The number of factors that have not died out."""
        return int(np.count_nonzero(self.strengths() > FAINT))


class _Search:
    """Trials use alternating least squares, so they always smooth the loss and keep no constraints."""

    def __init__(self, run: Run, cells: Cells, given: Settings) -> None:
        relaxed = {"smoothing": given.smoothing or None, "nonnegative": None, "sparsity": None}
        self.run, self.given = run, given.model_copy(update=relaxed)
        self.random = np.random.default_rng([given.seed or 0, 1])
        self.validation = Validation(cells, self.random)
        self.cells = self.validation.training
        self.strength = noise_strength(self.cells, given.count_exponent or 0.0)
        self.most = min(given.rank or HIGHEST_RANK, given.effective_rank or MAX_RANK, *cells.shape)
        self.rounds, self.lowest_error = 0, np.inf
        recipe = FIRST._replace(rank=self.most if given.rank else min(FIRST.rank, self.most))
        factors = blank_start(self.cells, recipe.rank, self.random)
        self.best = self._advance(
            _Trial(recipe, factors, np.empty(0, np.float32), Noise.guess(cells.size)), 3
        )

    def walk(self) -> None:
        """Move `best` to the best recipe found."""
        # The first trial starts cold, and would lose to any successor if it had no more iterations than they.
        self.best = self._settle(self._advance(self.best, 2))
        # With both a rank and a penalty, the caller has fixed the model's capacity.
        free_rank = not (
            self.given.effective_rank or (self.given.rank and self.given.regularization is not None)
        )
        # An obvious rank is taken at once, since lower penalties would feed the spare factors with noise.
        if not (free_rank and self._cut_at_gap(OBVIOUS_GAP)):
            self._walk_shapes()
            self._walk_penalty()
            if not (free_rank and self._walk_ranks()) and self.best.recipe.caution > FIRST.caution / 2:
                return
        self._walk_shapes()
        self._walk_penalty()

    def tolerance(self) -> float:
        """Go on with the best trial; return the objective's rate of fall when validation stops gaining."""
        problem, errors, rate = self._problem(self.best), self.best.errors, LOOSEST_TOLERANCE
        if self.given.tolerance is not None or self._late():
            return rate
        for before, after in islice(pairwise(it.value for it in alternate(problem, self.best.factors)), 30):
            rate = (before - after) / (after + 1e-300)
            earlier, errors = errors, self.validation.errors(self.best.factors)
            gain = self.validation.gain_in_loss(problem.objective.loss, earlier, errors)
            if gain.mean - gain.doubt < LOOSEST_TOLERANCE or self._late():
                break
        return float(f"{min(max(rate, TIGHTEST_TOLERANCE), LOOSEST_TOLERANCE):.0e}")

    def _walk_shapes(self) -> None:
        given, recipe = self.given, self.best.recipe
        if given.loss == "l2" or (given.smoothing is not None and (given.theta or given.loss == "l1")):
            return
        for shapes in (range(recipe.shape + 1, len(SHAPES)), range(recipe.shape - 1, -1, -1)):
            if self._climb((recipe._replace(shape=shape) for shape in shapes), self._learns_more):
                return

    def _walk_penalty(self) -> None:
        recipe = self.best.recipe
        for steps in (LOWER, HIGHER) if self.given.regularization is None else ():
            recipes = (recipe._replace(caution=recipe.caution * change) for change in accumulate(steps, mul))
            if self._climb(recipes, self._lowers_loss):
                return

    def _walk_ranks(self) -> bool:
        """Cut the rank where the spectrum breaks off, or double it while that pays. Tell if it changed."""
        start = self.best
        while not self._cut_at_gap(CLEAR_GAP):
            recipe = self.best.recipe
            room = self.best.alive() == recipe.rank < self.most
            if not (
                room
                and self._climb([recipe._replace(rank=min(2 * recipe.rank, self.most))], self._earns_rank)
            ):
                break
        return self.best is not start

    def _cut_at_gap(self, ratio: float) -> bool:
        """Try keeping only the factors before a fall in strength by this ratio. Tell whether that won."""
        recipe, strengths = self.best.recipe, self.best.strengths()
        gaps = strengths[:-1] / strengths[1:]
        for last in np.argsort(-gaps)[:2].tolist():
            cut = Recipe(recipe.shape, min(recipe.caution, CLEAR_CAUTION), last + 1)
            needed = -WORTH_CUTTING if gaps[last] > OBVIOUS_GAP and strengths[last] > 1 else WORTH_CUTTING
            if gaps[last] > ratio and self._climb([cut], partial(self._gains, needed)):
                self._restore_weak_factors()
                return True
        return False

    def _restore_weak_factors(self) -> None:
        """Add factors that the strong penalty before a cut had hidden."""
        while (recipe := self.best.recipe).rank < self.most:
            if not self._climb([recipe._replace(rank=recipe.rank + 1)], self._earns_rank):
                return
            # The further iterations alone can let a useless factor win, and then dropping it costs nothing.
            if self._climb([recipe], partial(self._gains, -WORTH_CUTTING)):
                return

    def _climb(self, recipes: Iterable[Recipe], wins: Callable[[_Trial], bool]) -> bool:
        """Try recipes in turn for as long as each wins. Tell whether any did."""
        start = self.best
        for recipe in recipes:
            if self._late():
                break
            factors = reseeded(self.best.factors.resized(recipe.rank), self.random, self.best.noise.deviation)
            trial = self._settle(self._advance(replace(self.best, recipe=recipe, factors=factors), 2))
            if not wins(trial):
                break
            self.best = trial
        return self.best is not start

    def _learns_more(self, trial: _Trial) -> bool:
        """Distrust wastes honest ratings, so only a harsher loss must win by a margin.

        The harshest gets no help from absolute error, which likes it for chasing the commonest ratings.
        """
        harshest = len(SHAPES) - 1 in (trial.recipe.shape, self.best.recipe.shape)
        gain = self.validation.gain_in_learning(self.best.errors, trial.errors, 0 if harshest else MINOR_VOTE)
        return gain.mean > (gain.doubt if trial.recipe.shape > self.best.recipe.shape else 0)

    def _lowers_loss(self, trial: _Trial) -> bool:
        gain = self._gain(trial)
        return gain.mean - gain.doubt / 2 > LOOSEST_TOLERANCE

    def _earns_rank(self, trial: _Trial) -> bool:
        gain = self._gain(trial)
        return gain.mean - gain.doubt > WORTH_RANK and trial.alive() > self.best.recipe.rank

    def _gains(self, share: float, trial: _Trial) -> bool:
        return self._gain(trial).mean > share

    def _gain(self, trial: _Trial) -> Gain:
        return self.validation.gain_in_loss(
            self._problem(self.best).objective.loss, self.best.errors, trial.errors
        )

    def _settle(self, trial: _Trial) -> _Trial:
        """Iterate until the noise, which the rules follow, stops falling."""
        for _ in range(30):
            before, trial = trial, self._advance(trial, 2)
            if trial.noise.deviation > 0.98 * before.noise.deviation or self._late():
                break
        return trial

    def _advance(self, trial: _Trial, iterations: int) -> _Trial:
        """Iterate on a trial's factors in place, and measure it again."""
        for _ in islice(alternate(self._problem(trial), trial.factors), iterations):
            pass
        errors = self.validation.errors(trial.factors)
        self.lowest_error = min(self.lowest_error, float(np.abs(errors).mean()))
        self.run.record("search", self.rounds, self.lowest_error)
        self.rounds += 1
        return replace(trial, errors=errors, noise=self.validation.noise(trial.factors, errors))

    def _problem(self, trial: _Trial) -> Problem:
        settings = complete(self.given, trial.recipe, trial.noise, self.strength)
        return Problem(self.cells, objective_of(settings, 1.0))

    def _late(self) -> bool:
        return self.run.has_spent(SHARE_OF_TIME_LIMIT)
