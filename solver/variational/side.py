"""The users' or the items' half of the variational model: their beliefs, their prior and their noise levels.

A row's vector holds the user bias, the item bias and then the factors. The other side's bias is held at 1,
so that one dot product is the whole prediction.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from rmfnl.solver.kernels.arrays import BLOCK, Array, Doubles, Floats, factor_matrix
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.kernels.variational import Beliefs, Results, Step, refit_beliefs, workspace_size
from rmfnl.solver.objective.cells import Groups
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.variational.features import Features
from rmfnl.solver.variational.layout import NO_CELLS, Axis
from rmfnl.solver.variational.tall import summed

USER_BIAS, ITEM_BIAS, FACTORS = range(3)
# Mean-field beliefs ignore the correlations between factors, so they overstate what each factor costs and
# prune too many. Counting each rating a little more than once offsets that.
EVIDENCE = 1.1
# A user's and an item's noise level is shrunk towards the typical one, which counts as this many ratings.
NOISE_RATINGS = (60.0, 100.0)
# The penalty on the regression of prior means on features, and on its constant.
RIDGE = 2.0
CONSTANT_RIDGE = 1e-3
# Noise is never taken to be below this share of the ratings' size, which keeps the objective bounded.
LEAST_NOISE = 1e-4
FIRST_PRECISION = 10.0
_NEGLIGIBLE = 1e-12


class Move(NamedTuple):
    """How to take a half-step; see `solver.kernels.variational.Step`."""

    blend: float = 1.0
    stretch: float = 1.3
    directions: int = 2
    scored: bool = False


def belief_width(rank: int) -> int:
    """Return the length of the vectors that hold so many factors."""
    return -(-(FACTORS + rank) // BLOCK) * BLOCK


def new_moments(rows: int, width: int) -> Floats:
    """Return zero means and variances, aligned for the kernel."""
    return factor_matrix(rows, 2 * width).reshape(rows, 2, width)


def kernel_step(prior_precisions: Array, free: Floats, loss: Loss, move: Move) -> Step:
    """Gather what the kernel needs beside the cells and the beliefs."""
    precisions = prior_precisions.astype(np.float32)
    return Step(precisions, free, loss.packed, EVIDENCE, LEAST_NOISE**2, *move)


class Side:
    """Each row's factors have a normal prior, whose mean is a regression on its features.

    A cell's 1 / noise² is the product of its user's and its item's `precisions`.
    """

    def __init__(self, axis: Axis, bias: int, width: int, pool: Pool) -> None:
        self.axis = axis
        self.features = Features.constant(len(axis.rows))
        self.bias = bias
        self.moments = new_moments(len(axis.rows), width)
        self.precisions = np.ones(len(axis.rows), np.float32)
        self.free = np.ones(width, np.float32)
        self.free[:FACTORS] = 0
        self.prior_precisions = np.full(width, FIRST_PRECISION)
        self.coefficients = np.zeros((1, width))
        self.errors = np.zeros(len(axis.rows), np.float32)
        self.counts = EVIDENCE * axis.masses
        self._pool = pool
        self._squares = np.zeros(width)
        self._log_variances = 0.0

    @property
    def means(self) -> Floats:
        """A view of shape (rows, width)."""
        return self.moments[:, 0]

    @property
    def variances(self) -> Floats:
        """A view of shape (rows, width)."""
        return self.moments[:, 1]

    @property
    def _ridges(self) -> Doubles:
        return np.append(CONSTANT_RIDGE, np.full(len(self.features.energies) - 1, RIDGE))[:, None]

    def refit(
        self, other: "Side", loss: Loss, move: Move, trust: Floats = NO_CELLS, *, learn_spread: bool = True
    ) -> float:
        """Improve the beliefs, then the noise levels and the prior. Return a scored move's loss before it."""
        cost, errors, sums, trends = self._refit_beliefs(other, loss, move, trust)
        self._learn_noise(errors)
        self._learn_prior(sums, trends, learn_spread)
        return cost

    def recover_variances(self, other: "Side", loss: Loss) -> None:
        """Refit means that were set from outside with no variances, leaving the prior's spread alone."""
        self.refit_prior(learn_spread=False)
        self._refit_beliefs(other, loss, Move(stretch=1.0), NO_CELLS)
        self.refit_prior(learn_spread=False)

    def refit_prior(self, *, learn_spread: bool = True) -> None:
        """Fit the prior afresh, to features or beliefs that were set from outside."""
        features, rows = self.features.matrix, len(self.moments)
        # The spread is taken about a first regression, since it can be far smaller than the means.
        trends = summed(lambda run: features[run].T @ self.means[run], rows, self._pool) * self.free
        self.coefficients = trends / (self.features.energies[:, None] + self._ridges)
        coefficients = self.coefficients.astype(np.float32)

        def measure(run: slice) -> Array:
            gaps, variances = self.means[run] * self.free - features[run] @ coefficients, self.variances[run]
            logs = np.log(np.maximum(variances, _NEGLIGIBLE**3) + (1 - self.free))
            ones = np.ones(len(gaps), np.float32)
            return np.vstack([ones @ (gaps * gaps + variances), ones @ logs, features[run].T @ gaps])

        sums = summed(measure, rows, self._pool)
        self._learn_prior(sums[:2], sums[2:], learn_spread)

    def _refit_beliefs(
        self, other: "Side", loss: Loss, move: Move, trust: Floats
    ) -> tuple[float, Floats, Doubles, Doubles]:
        """Return the loss, the kernel's `errors` and `sums`, and featuresᵀ `gaps`."""
        rows, width = self.axis.rows, len(self.free)
        own, partners = Beliefs(self.moments, self.precisions), Beliefs(other.moments, other.precisions)
        cells, weights = rows.compressed, self.axis.weights
        step = kernel_step(self.prior_precisions, self.free, loss, move)
        coefficients = self.coefficients.astype(np.float32)
        errors = np.empty_like(self.errors)

        tile, tasks = rows.tiling(other.means[0].nbytes)  # Most passes read only the means.

        def run(task: Groups) -> tuple[float, Doubles, Floats]:
            features = self.features.matrix[task.bounds[0] : task.bounds[-1]]
            results = Results(errors, np.dot(features, coefficients), np.zeros((2, width)), trust)
            workspace = np.empty(workspace_size(task.most_rows, task.most_cells, width), np.float32)
            cost = refit_beliefs(task.bounds, tile, cells, weights, own, partners, step, results, workspace)
            return cost, results.sums, np.dot(features.T, results.gaps)

        costs, sums, trends = zip(*self._pool.map(run, tasks), strict=True)
        return sum(costs), errors, np.sum(sums, axis=0), np.sum(trends, axis=0, dtype=np.float64)

    def _learn_noise(self, errors: Floats) -> None:
        typical = float(self.precisions.mean(dtype=np.float64))
        change = float(self.counts.sum(dtype=np.float64) / max(errors.sum(dtype=np.float64), 1e-30))
        # All levels move together first, since the pull towards the typical one would make that slow.
        typical *= min(change, 1e4)
        squares = errors / self.precisions
        drawn = NOISE_RATINGS[self.bias]
        self.precisions[:] = (self.counts + drawn) / (squares + drawn / typical)
        self.errors = squares * self.precisions

    def _learn_prior(self, sums: Doubles, gap_trends: Array, learn_spread: bool) -> None:
        energies, ridges = self.features.energies[:, None], self._ridges
        self._log_variances = float(sums[1].sum())
        change = (gap_trends - ridges * self.coefficients) / (energies + ridges)
        self.coefficients = (self.coefficients + change) * self.free
        # Pruned factors would otherwise reach the denormal numbers, on which some processors crawl.
        self.coefficients[np.abs(self.coefficients) < _NEGLIGIBLE] = 0
        shrinkage = change * (energies * change - 2 * gap_trends) + ridges * self.coefficients**2
        self._squares = np.maximum(sums[0] + shrinkage.sum(axis=0), _NEGLIGIBLE * len(self.means))
        if learn_spread:
            self.prior_precisions = np.where(self.free > 0, len(self.means) / self._squares, 1.0)

    def divergence(self) -> float:
        """Return this side's part of the objective: how far it is from its priors, and its Σ log noise."""
        free = self.free > 0
        precisions = self.prior_precisions[free]
        spread = (precisions * self._squares[free] - len(self.means) * (np.log(precisions) + 1)).sum()
        levels = self.precisions.astype(np.float64)
        noise = -NOISE_RATINGS[self.bias] * np.log(levels / levels.mean()).sum() - self.counts @ np.log(
            levels
        )
        return float(spread - self._log_variances + noise) / 2

    def cold_start(self) -> Doubles:
        """Return the means and the variances of a row that the fit never saw.

        Such a row is most like those that it barely saw.
        """
        shares = 1 / np.maximum(self.axis.masses, 1) ** 2
        shares /= shares.sum()
        mean = (shares @ self.means).astype(np.float64)
        mean[self.free == 0] = self.means[0, self.free == 0]
        centre = mean.astype(np.float32)
        spread = summed(
            lambda run: shares[run] @ (np.square(self.means[run] - centre) + self.variances[run]),
            len(shares),
            self._pool,
        )
        return np.array([mean, spread])

    def copy(self) -> Self:
        """Return a side that shares only what is never changed in place."""
        twin = copy.copy(self)
        twin.moments = new_moments(len(self.moments), len(self.free))
        twin.moments[:] = self.moments
        twin.precisions, twin.free = self.precisions.copy(), self.free.copy()
        return twin
