"""The search. A variational fit learns its own penalties, which leaves the loss's shape, and two checks.

The checks are whether lines need scales of their own, and whether the data hold more or fewer factors than
one block. Every trial is a fit of one split's training part.
"""

from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from solver.data.ratings import Ratings
from solver.kernels.arrays import Doubles
from solver.methods.tuning.judging import Judge, honest_size
from solver.methods.variational import begin, relative_loss
from solver.objective.losses import Loss
from solver.objective.trial import Split, Trial
from solver.optimize.run import Run
from solver.settings import MAX_RANK, Settings
from solver.settings.rating import ScalesName
from solver.variational.descent import Descent
from solver.variational.export import Export
from solver.variational.features import find_features
from solver.variational.layout import Layout
from solver.variational.scales import Scales, dissent, unlike_lines
from solver.variational.side import FACTORS, belief_width

# (smoothing, θ) in noise deviations, from nearly least squares to distrust of anything off the mode.
SHAPES = np.array([(4.0, 14.0), (2.5, 5.0), (1.8, 3.0), (1.5, 2.2), (1.25, 1.8)])
MIDDLE = 2
# The other losses flatten sooner than lsp at the same θ. These give their pull the height of lsp's.
THETA_FACTORS = {"lsp": 1.0, "geman": 4.0, "laplace": 2.7, "mcp": 4.0, "scad": 4.0}
# Shapes whose costs differ by less than about this are blended, since the split cannot tell them apart.
INDIFFERENCE = 0.001
USUAL_RANK, HIGHEST_RANK = 30, 126
# A factor is clear above this many noise deviations, and has died out below the last.
CLEAR, LIVELY, DEAD = 0.5, 0.15, 0.05
# Rank costs time in fitting and in serving, so it must lower the held-out cost by this share.
WORTH_RANK = 0.01
# Scales measured line by line are noisy, so they must lower the typical error by this share.
WORTH_SCALES = 0.15
TRIAL_SLACK, MOST_ITERATIONS = 2.5, 10
# A trial goes on past MOST_ITERATIONS, up to the limit, while it gains this much: its noise is still falling.
PLUNGING, ITERATION_LIMIT = 0.015, 100
SHARE_OF_TIME_LIMIT = 0.4


class Choice(NamedTuple):
    """`clear` says that there are `rank` strong factors and no more. `noise` is in the ratings' units."""

    shape: Doubles
    rank: int
    scales: ScalesName
    deviation_factor: float = 1.0
    trial: Trial | None = None
    clear: bool = False
    noise: float = 0.0


class _Candidate(NamedTuple):
    descent: Descent
    predictions: Doubles


def search(run: Run, given: Settings) -> Choice:
    """Choose whatever `given` leaves open."""
    return _Search(run, given).choose()


def shaped(given: Settings, shape: Doubles) -> Settings:
    """Fill in the widths that the loss has."""
    widths = {} if given.loss == "l2" else {"relative_smoothing": tidy(shape[0])}
    if given.loss in THETA_FACTORS:
        widths["relative_theta"] = tidy(shape[1] * THETA_FACTORS[given.loss])
    return given.filled(**widths)


def usual_tolerance(ratings: Ratings) -> float:
    """Return the gain below which further iterations stop improving the predictions.

    Each row adds to the gain as its prior settles, long after that matters. Small fits can afford to wait.
    """
    return tidy(1e-3 + 8e-3 * (len(ratings.users) + len(ratings.items)) / max(len(ratings), 100_000))


def tidy(value: float) -> float:
    """Three digits, within the settings' limits: easy to read, and blind to rounding in the ratings' unit."""
    return float(f"{min(max(value, 1e-9), 1e9):.3g}")


class _Search:
    def __init__(self, run: Run, given: Settings) -> None:
        self._run = run
        self._given = given
        self._split = Split.of(run.ratings, given.seed or 0)
        self._held = self._split.random
        self._pairs = self._held.user_numbers(), self._held.item_numbers
        self._most = min(given.rank or HIGHEST_RANK, given.effective_rank or MAX_RANK)
        self._tolerance = TRIAL_SLACK * usual_tolerance(run.ratings)
        self._shapes = _usable_shapes(run.ratings)
        self._middle = min(MIDDLE, self._shapes - 1)
        self._trials = 0
        self._lowest_error = np.inf

    def choose(self) -> Choice:
        first = self._choose_scales(self._most if self._given.rank else USUAL_RANK)
        scales = first.descent.layout.scales
        judge = Judge(self._held, first.predictions, self._units(scales))
        shape, best = self._choose_shape(self._choose_rank(first, judge), judge)
        export = Export(best.descent, best.descent.rank)
        errors = (self._held.values - best.predictions) / export.posterior(1.0).deviations(*self._pairs)
        weights = (
            np.ones(len(errors)) if self._held.weights is None else self._held.weights.astype(np.float64)
        )
        factor = honest_size(errors, weights, shape.prod()) or 1.0
        trial = Trial(self._split, export.predictor())
        clear = _clear_rank(best.descent)
        noise = best.descent.noise * scales.units.scale
        return Choice(shape, clear or best.descent.rank, scales.kind, factor, trial, bool(clear), noise)

    def _choose_scales(self, rank: int) -> _Candidate:
        """Compare by the geometric mean of the errors, which no column's unit can sway."""
        common = self._fresh(self._given.scales or "common", rank)
        kind = None if self._given.scales or self._late() else unlike_lines(self._split.training)
        if kind is None:
            return common
        own = self._fresh(kind, rank)
        floor = 1e-6 * self._units(own.descent.layout.scales)
        costs = [
            np.log(np.abs(self._held.values - each.predictions) + floor).mean() for each in (common, own)
        ]
        return own if costs[1] < costs[0] - WORTH_SCALES else common

    def _choose_rank(self, best: _Candidate, judge: Judge) -> _Candidate:
        """Double the factors for as long as the weakest is lively, and that pays."""
        layout = best.descent.layout
        # More factors than ratings for an average row could not be told apart.
        most = min(self._most, len(layout.ratings) // (len(layout.users.rows) + len(layout.items.rows)))
        while best.descent.rank < most and best.descent.strengths().min() > LIVELY and not self._late():
            rank = min(belief_width(2 * best.descent.rank) - FACTORS, self._most)
            wider = self._fresh(layout.scales.kind, rank)
            if judge.cost(wider.predictions) > (1 - WORTH_RANK) * judge.cost(best.predictions):
                break
            best = wider
        return best

    def _choose_shape(self, start: _Candidate, judge: Judge) -> tuple[Doubles, _Candidate]:
        """Walk outwards from the middle shape while that pays. Every trial continues from `start`."""
        costs: dict[int, float] = {}
        best = start
        for walk in (range(self._middle, self._shapes), range(self._middle - 1, -1, -1)):
            for number in walk:
                if self._late() or (costs and self._loss(number) == self._loss(self._middle)):
                    break
                candidate = self._settled(start.descent.copy(), number)
                costs[number] = judge.cost(candidate.predictions)
                if costs[number] > min(costs.values()):
                    break
                best = candidate
        if not costs:
            return SHAPES[self._middle], start
        excess = np.array(list(costs.values())) / (min(costs.values()) + 1e-300) - 1
        shares = np.exp(-excess.clip(0) / INDIFFERENCE)
        return np.exp(shares @ np.log(SHAPES[list(costs)]) / shares.sum()), best

    def _fresh(self, kind: ScalesName, rank: int) -> _Candidate:
        training, biases = self._split.training, bool(self._given.biases)
        layout = Layout(training, Scales.of(training, kind, centred=biases), self._run.pool)
        random = np.random.default_rng([self._given.seed or 0, 3])
        descent = Descent(layout, find_features(layout, random), rank, biases=biases)
        for _ in begin(descent, self._loss(self._middle), rank, random):
            pass
        return self._settled(descent, self._middle, slack=2.0)

    def _settled(self, descent: Descent, shape: int, slack: float = 1.0) -> _Candidate:
        values = islice(descent.iterate(self._loss(shape)), ITERATION_LIMIT)
        for count, (before, after) in enumerate(pairwise(values), 1):
            least = slack * self._tolerance if count < MOST_ITERATIONS else PLUNGING
            if (count > 1 and not before - after >= least * after) or self._late():
                break
        predictions = Export(descent, descent.rank).predictor().predict(*self._pairs)
        errors = np.abs(self._held.values - predictions) / self._units(descent.layout.scales)
        self._lowest_error = min(self._lowest_error, float(np.minimum(errors, 1e6).mean()))
        self._run.record("search", self._trials, self._lowest_error)
        self._trials += 1
        return _Candidate(descent, predictions)

    def _loss(self, shape: int) -> Loss:
        settings = shaped(self._given, SHAPES[shape])
        widths = settings.relative_smoothing or 1.0, settings.relative_theta or 1.0
        return relative_loss(settings.loss or "lsp", *widths, settings.delta or 0.0)

    def _units(self, scales: Scales) -> Doubles:
        if scales.kind == "common":
            return np.full(len(self._held), scales.units.scale)
        return scales.spreads[self._pairs[scales.kind == "item"]]

    def _late(self) -> bool:
        return self._run.has_spent(SHARE_OF_TIME_LIMIT)


def _usable_shapes(ratings: Ratings) -> int:
    """Return how many of SHAPES leave the noise above zero.

    An outlier's pull on the noise is smoothing × θ. If all the ratings off the commonest value pull less
    than 1 on average, the best fit is that value with no noise, which is right only if they are strays.
    """
    share = dissent(ratings.values) or 1.0
    return max(int(np.count_nonzero(SHAPES.prod(axis=1) * share > 1.2)), 1)


def _clear_rank(descent: Descent) -> int:
    """Return the number of clear factors if all others are dead, and 0 for a fading spectrum."""
    descent = descent.copy()
    descent.align(descent.rank)
    strengths = descent.strengths()
    clear = int(np.count_nonzero(strengths > CLEAR))
    return clear if np.count_nonzero(strengths > DEAD) == clear else 0
