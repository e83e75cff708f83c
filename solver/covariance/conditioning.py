"""Conditioning a multivariate normal on the known cells of each row.

With precision matrix P, the unknown cells m of a row have covariance P[m, m]⁻¹, and eliminating them from P
leaves the precision of the known cells. A row costs columns² + unknown² · columns, and that one elimination
also gives each known cell's leave-one-out prediction.
"""

from typing import NamedTuple

import numpy as np

from rmfnl.solver.kernels.arrays import Array, Doubles, frozen
from rmfnl.solver.kernels.cholesky import dot_rows
from rmfnl.solver.kernels.compiling import inline, kernel

_NO_WEIGHTS = np.empty(0)
# Compiled loops take this many numbers at a time, and any remainder one by one.
_STRIDE = 8


class Conditional(NamedTuple):
    """Each cell's distribution given the other known cells of its row.

    `distances` are the squared Mahalanobis distances of each row's known cells, and `log_determinants` are
    those of their covariance. `scatter` is the weighted sum of the unknown cells' covariance matrices.
    """

    means: Doubles
    variances: Doubles
    distances: Doubles
    log_determinants: Doubles
    scatter: Doubles


class Normal(NamedTuple):
    """A multivariate normal. `log_determinant` is that of its covariance."""

    mean: Doubles
    precision: Doubles
    log_determinant: float

    @classmethod
    def of(cls, mean: Doubles, covariance: Doubles) -> "Normal":
        """Invert a positive definite covariance matrix."""
        lower = np.linalg.cholesky(covariance)
        inverse = np.linalg.inv(lower)
        return cls(mean, inverse.T @ inverse, 2 * float(np.log(lower.diagonal()).sum()))

    def given(self, values: Doubles, known: Array, weights: Doubles = _NO_WEIGHTS) -> Conditional:
        """Condition on the `known` cells of each row of `values`. Without `weights`, `scatter` is zero."""
        centred = np.where(known, values - self.mean, 0.0)
        means, variances = centred @ self.precision, np.empty(centred.shape)
        distances, logs = np.empty(len(centred)), np.full(len(centred), self.log_determinant)
        scatter = np.zeros(self.precision.shape)
        given = frozen(known, np.bool_), frozen(self.precision, np.float64), frozen(weights, np.float64)
        _condition(np.ascontiguousarray(centred), *given, means, variances, distances, logs, scatter)
        means += self.mean
        return Conditional(means, variances, distances, logs, scatter + np.tril(scatter, -1).T)


@inline
def _subtract_rows(
    target: Doubles, factors: Doubles, rows: Doubles, first: int, last: int, length: int
) -> None:
    """target −= factors[first:last] · rows[first:last], over `length` columns rounded up to whole strides.

    Four rows share each load and store of the target, so the three factors after the last must be zero.
    """
    for p in range(first, last, 4):
        p0, p1, p2, p3 = np.uint64(p), np.uint64(p + 1), np.uint64(p + 2), np.uint64(p + 3)
        a, b, c, d = factors[p0], factors[p1], factors[p2], factors[p3]
        for k in range(np.uint64(-(-length // _STRIDE) * _STRIDE)):
            target[k] -= a * rows[p0, k] + b * rows[p1, k] + c * rows[p2, k] + d * rows[p3, k]


@inline
def _add_scatter(
    scatter: Doubles, weight: float, unknown: Array, factor: Doubles, factors: Doubles, line: Doubles
) -> None:
    """Add the lower half of the unknown cells' covariance L⁻ᵀL⁻¹. `factor` is used up."""
    count = len(unknown)
    for p in range(count):
        for q in range(p + 1):
            factor[np.uint64(p), np.uint64(q)] = factor[np.uint64(p), np.uint64(unknown[q])]
    factors[count] = factors[count + 1] = factors[count + 2] = 0.0
    for i in range(count):
        for p in range(np.uint64(i), np.uint64(count)):
            factors[p] = factor[p, np.uint64(i)]
        for q in range(np.uint64(i + 1)):
            line[q] = 0.0
        _subtract_rows(line, factors, factor, i, count, i + 1)
        for q in range(np.uint64(i + 1)):
            scatter[np.uint64(unknown[i]), np.uint64(unknown[q])] -= weight * line[q]


@kernel
def _condition(
    centred: Doubles,
    known: Array,
    precision: Doubles,
    weights: Doubles,
    means: Doubles,
    variances: Doubles,
    distances: Doubles,
    logs: Doubles,
    scatter: Doubles,
) -> None:
    """`means` arrives holding centred · precision, the gradient of the energy, which elimination updates.

    With LLᵀ the precision of the unknown cells, `factor` gets L⁻¹ times their rows of `precision`. A column
    that has been eliminated starts afresh as one of the identity, as in the sweep operator. So it ends as a
    column of L⁻¹, and its entries in `means` and `diagonal` as the cell's mean and minus its variance.
    """
    width = len(precision)
    padded = -(-width // _STRIDE) * _STRIDE
    unknown, diagonal, remains = np.empty(width, np.int64), np.empty(width), np.empty(width)
    factor, factors, line = np.zeros((width + 3, padded)), np.zeros(width + 3), np.zeros(padded)
    for row in range(len(centred)):
        count = 0
        for j in range(width):
            unknown[count] = j
            count += not known[row, j]
            diagonal[j], remains[j] = precision[j, j], 1.0
        product = 1.0
        for i in range(count):
            column = np.uint64(unknown[i])
            for k in range(np.uint64(width)):
                line[k] = precision[column, k] * remains[k]
            for p in range(np.uint64(i)):
                factors[p], factor[p, column] = factor[p, column], 0.0
            factors[i] = factors[i + 1] = factors[i + 2] = 0.0
            _subtract_rows(line, factors, factor, 0, i, width)
            pivot = max(diagonal[column], 1e-14 * precision[column, column])
            product *= pivot
            if not 1e-100 < product < 1e100:
                logs[row] += np.log(product)
                product = 1.0
            root = 1 / np.sqrt(pivot)
            step = means[row, column] * root
            line[column], means[row, column], diagonal[column], remains[column] = 1.0, 0.0, 0.0, 0.0
            for k in range(np.uint64(width)):
                scaled = factor[np.uint64(i), k] = line[k] * root
                means[np.uint64(row), k] -= step * scaled
                diagonal[k] -= scaled * scaled
        logs[row] += np.log(product)
        distances[row] = max(dot_rows(centred, row, means, row, width), 0.0)
        for j in range(width):
            if known[row, j]:
                variances[row, j] = 1 / max(diagonal[j], 1e-14 * precision[j, j])
                means[row, j] = centred[row, j] - means[row, j] * variances[row, j]
            else:
                variances[row, j] = -diagonal[j]
        if len(weights):
            _add_scatter(scatter, weights[row], unknown[:count], factor, factors, line)
