"""Trial fits of one split's training part, and their predictions of the part that is held out."""

from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Doubles
from rmfnl.solver.methods.variational import begin
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import Split
from rmfnl.solver.settings.rating import ScalesName
from rmfnl.solver.variational.descent import Descent
from rmfnl.solver.variational.export import Export
from rmfnl.solver.variational.features import TRIAL_ROUNDS
from rmfnl.solver.variational.layout import NO_CELLS, Layout
from rmfnl.solver.variational.posterior import deviations_of
from rmfnl.solver.variational.scales import Scales

# A trial stops at this many times the final fit's tolerance, or after so many iterations.
SLACK, MOST_ITERATIONS = 2.5, 10
# It goes on, up to the limit, while it gains this much: its noise is then still falling.
FAST_GAIN, ITERATION_LIMIT = 0.015, 100


class Candidate(NamedTuple):
    """A trial fit, its predictions of the held-out ratings, and the scale on which each was fitted."""

    descent: Descent
    predictions: Doubles
    units: Doubles


def usual_tolerance(ratings: Ratings) -> float:
    """Return the gain below which further iterations stop improving the predictions.

    Each row adds to the gain as its prior settles, long after that matters. Small fits can afford to wait.
    """
    return round(1e-3 + 8e-3 * (len(ratings.users) + len(ratings.items)) / max(len(ratings), 100_000), 5)


class Trials:
    """Each trial's mean absolute error, in standardised units, goes to `stage.report`."""

    def __init__(self, split: Split, stage: Stage, *, biases: bool, tolerance: float) -> None:
        self.split = split
        self.held = self.split.random
        self._pairs = split.pairs
        self._stage = stage
        self._biases = biases
        self._tolerance = SLACK * tolerance

    def fresh(self, loss: Loss, kind: ScalesName, rank: int) -> Candidate:
        """Fit from a new start, roughly."""
        training = self.split.training
        layout = Layout(training, Scales.of(training, kind, centred=self._biases), self._stage.pool)
        random = np.random.default_rng([self._stage.seed, 3])
        descent = Descent(layout, rank, biases=self._biases)
        for _ in begin(descent, loss, rank, random, TRIAL_ROUNDS):
            pass
        descent.users.features = replace(descent.users.features, basis=NO_CELLS)  # Only fold-in needs it.
        return self._settled(descent, loss, 2 * self._tolerance)

    def continued(self, start: Candidate, loss: Loss) -> Candidate:
        """Go on from a trial, which stays as it is."""
        return self._settled(start.descent.copy(), loss, self._tolerance)

    def relative_errors(self, candidate: Candidate) -> Doubles:
        """Return the held-out errors over the deviations that the trial expects of them."""
        tables = Export(candidate.descent, candidate.descent.rank).uncertainties(1.0)
        rows = (table.take(numbers, axis=0) for table, numbers in zip(tables, self._pairs, strict=True))
        return (self.held.values - candidate.predictions) / deviations_of(*rows)

    def _settled(self, descent: Descent, loss: Loss, tolerance: float) -> Candidate:
        values = islice(descent.iterate(loss), ITERATION_LIMIT)
        for count, (before, after) in enumerate(pairwise(values), 1):
            least = tolerance if count < MOST_ITERATIONS else FAST_GAIN
            if (count > 1 and not before - after >= least * after) or self._stage.expired():
                break
        predictions = Export(descent, descent.rank).predictor().predict(*self._pairs)
        units = descent.layout.scales.of_cells(*self._pairs)
        self._stage.report(float(np.minimum(np.abs(self.held.values - predictions) / units, 1e6).mean()))
        return Candidate(descent, predictions, units)
