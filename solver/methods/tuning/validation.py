"""Setting ratings aside, and judging trial fits by them although they are damaged too."""

from typing import NamedTuple

import numpy as np

from solver.data.units import robust_size, sample
from solver.kernels.arrays import Array, Floats
from solver.methods.tuning.rules import Noise
from solver.objective.cells import Cells, Rows, padded
from solver.objective.factors import Factors
from solver.objective.losses import Loss

MOST_HELD_OUT = 100_000
# Larger uploads are searched on a sample of users: this many ratings or a quarter, whichever is more.
SEARCHED_WHOLE = 2_000_000
# A rating this many deviations from both trials' predictions can only add noise to their comparison.
HOPELESS = 6.0


class Gain(NamedTuple):
    """The fall in mean cost from one trial to another and its standard error, as shares of the old mean."""

    mean: float
    doubt: float

    @classmethod
    def between(cls, old: Array, new: Array, usual: float | None = None) -> "Gain":
        """Compare costs cell by cell. `usual` stands in for the old mean."""
        falls = (old - new) / ((old.mean() if usual is None else usual) + 1e-300)
        return cls(float(falls.mean()), float(falls.std()) / len(falls) ** 0.5)


class Validation:
    """A split of the cells into `training` and a part that is held out; of all users if `whole`."""

    def __init__(self, cells: Cells, random: np.random.Generator) -> None:
        rows = cells.by_user
        share = min(max(SEARCHED_WHOLE / len(cells), 0.25), 1.0)
        self.whole = share == 1
        users = random.permutation(len(rows)) < share * len(rows)
        chosen = np.repeat(users, rows.counts)
        wanted = min((0.2 if len(cells) < 2000 else 0.1) * len(cells), MOST_HELD_OUT / share)
        held = np.zeros(len(cells), bool)
        held[random.integers(0, len(cells), int(wanted))] = True
        training, self._held = cells.pool.map(lambda part: _part(rows, users, chosen & part), (~held, held))
        self.training = Cells(training, cells.units, cells.pool)
        self._least_deviation = _least_deviation(sample(rows.values))

    def errors(self, factors: Factors) -> Floats:
        """Return the held-out ratings less their predictions."""
        return self.training.residuals(factors, rows=self._held)

    def deviation(self, errors: Floats) -> float:
        """Return the size of honest errors."""
        return max(robust_size(sample(errors)), self._least_deviation)

    def noise(self, factors: Factors, errors: Floats) -> Noise:
        """Measure what the rules need."""
        cells = self.training
        squares = (
            cells.by_user.counts @ factors.user_biases**2 + cells.by_item.counts @ factors.item_biases**2
        )
        return Noise(
            self.deviation(errors), sample(cells.residuals(factors)), float(squares) / (2 * len(cells))
        )

    def gain_in_loss(self, loss: Loss, old: Floats, new: Floats) -> Gain:
        """Compare two trials' errors under one robust loss, in shares of its mean on honest ratings."""
        costs = loss.value(old)
        honest = costs[np.abs(old) <= HOPELESS * self.deviation(old)].mean()
        return Gain.between(costs, loss.value(new), honest)

    def gain_in_learning(self, old: Array, new: Array, vote: float) -> Gain:
        """Judge between losses, mainly by the squared error after the best affine map of the predictions.

        Damage shrinks and shifts a cell's mean rating, so plain squared error rewards the trial that was
        misled. The affine map absorbs the shrinkage and the shift, and leaves what each trial has learnt.
        Absolute error alone rewards needless distrust of clean ratings, but it tells heavy damage with less
        noise, so it gets a minor `vote`.
        """
        between = (old + new) / 2
        usable = np.abs(between) <= HOPELESS * self.deviation(between)
        ratings, old, new = (each[usable].astype(np.float64) for each in (self._held.values, old, new))
        squared = Gain.between(_unexplained(ratings, ratings - old), _unexplained(ratings, ratings - new))
        absolute = Gain.between(np.abs(old), np.abs(new))
        return Gain(squared.mean + vote * absolute.mean, squared.doubt)


def _unexplained(ratings: Array, predictions: Array) -> Array:
    """Each squared error after the best rising affine map of the predictions."""
    ratings, predictions = ratings - ratings.mean(), predictions - predictions.mean()
    slope = max(float(ratings @ predictions), 0) / (float(predictions @ predictions) + 1e-300)
    return np.asarray((ratings - slope * predictions) ** 2)


def _part(rows: Rows, users: Array, cells: Array) -> Rows:
    counts = np.add.reduceat(cells, rows.starts[:-1], dtype=np.int64)[users]
    columns, values = padded(int(counts.sum()), np.int32), padded(int(counts.sum()), np.float32)
    columns[:], values[:] = rows.columns[cells], rows.values[cells]
    return Rows(np.concatenate([[0], counts.cumsum()]), columns, values, rows.breadth)


def _least_deviation(values: Floats) -> float:
    """Keep the loss at least as wide as the ratings' own steps.

    Otherwise, where most ratings are equal, every other one would look like an outlier.
    """
    distances = np.abs(values - np.sort(values)[len(values) // 2])
    steps = distances[distances > 0]
    if 2 * len(steps) < len(values):
        return float(np.median(steps)) if len(steps) else 1.0
    return max(0.5 * float(steps.min()), 1e-4 * robust_size(distances))
