"""What predicts a user's or an item's factors before any rating's value is seen.

Who rated what says much about taste. The features are each row's coordinates along the leading singular
vectors of that pattern, its number of ratings, and for an item its tags.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rmfnl.solver.data.items import ItemTable
from rmfnl.solver.kernels.arrays import Doubles, Floats, factor_matrix
from rmfnl.solver.kernels.threads import Pool
from rmfnl.solver.variational.layout import NO_CELLS, Axis, Layout
from rmfnl.solver.variational.tall import by_runs, column_means, gram, orthonormalize, random_vectors

PATTERN_VECTORS = 64
# Rounds of subspace iteration. The last two lower the error by about 0.1%, which a trial can do without.
ROUNDS, TRIAL_ROUNDS = 4, 2
# The pattern is scaled by counts to this power on both sides, so that no bestseller claims a vector.
DAMPING = -0.375
# Features are weighted by their singular value to this power, which trusts the leading ones most.
EMPHASIS = 0.5
# The pattern is ignored below the first of these multiples of noise, and relied on fully from the second.
SIGNAL_TO_NOISE = (1.0, 1.2)
COMMONEST_TAGS = 48
# The root mean square of the standardised log count and of its square, where the pattern's is 1.
COUNT_SIZES = (0.5, 0.25)


class PriorMap(NamedTuple):
    """The prior mean given n partners: Σ their `loadings` / √n + (1, log n, log² n) · `count_terms`."""

    loadings: Floats
    count_terms: Doubles


@dataclass(frozen=True, eq=False)
class Features:
    """`matrix` has a row for each of an axis's rows. Its columns are orthogonal, and the first is constant.

    `energies` are their sums of squares. The other columns are (raw features − `means`) @ `turn`, where the
    raw ones are log n, log² n, Σ partners' `basis` / √n, and any tags. Only fold-in needs `basis`, so
    it is empty for the items.
    """

    matrix: Floats
    energies: Doubles
    means: Doubles
    turn: Doubles
    basis: Floats

    @classmethod
    def constant(cls, rows: int) -> Self:
        """Return features that give every row the same prior."""
        ones = np.ones((rows, 1), np.float32)
        return cls(ones, np.array([float(rows)]), np.empty(0), np.empty((0, 0)), NO_CELLS)

    @classmethod
    def of(cls, matrix: Floats, vectors: int, structure: float, pool: Pool) -> Self:
        """Turn a `_raw_features` matrix in place. `structure` is how far to rely on the pattern, 0 to 1."""
        raw, rows = matrix[:, 1:], len(matrix)
        means = column_means(raw, pool)
        covariance = gram(raw, pool, means) / rows
        mix = _mix(covariance, means, vectors)
        mix[2 : 2 + vectors] *= structure
        strengths, directions = np.linalg.eigh(mix.T @ covariance @ mix)
        turn = mix @ directions
        centre, narrow = means.astype(np.float32), turn.astype(np.float32)
        by_runs(lambda run: np.matmul(raw[run] - centre, narrow, out=raw[run]), rows, pool)
        return cls(matrix, rows * np.append(1, strengths.clip(0)), means, turn, NO_CELLS)

    def prior_map(self, coefficients: Doubles) -> PriorMap:
        """Restate a regression on `matrix` so that it applies to a row that the fit never saw."""
        raw = self.turn @ coefficients[1:]
        loadings = self.basis @ raw[2 : 2 + self.basis.shape[1]].astype(np.float32)
        return PriorMap(loadings, np.vstack([coefficients[0] - self.means @ raw, raw[:2]]))


def find_features(layout: Layout, random: np.random.Generator, rounds: int) -> tuple[Features, Features]:
    """Return the users' and the items' features, by subspace iteration on the pattern."""
    axes, pool = (layout.users, layout.items), layout.pool
    damping = [(np.maximum(axis.masses, 1) ** np.float32(DAMPING))[:, None] for axis in axes]
    width = factor_matrix(0, min(PATTERN_VECTORS, *(len(axis.rows) for axis in axes))).shape[1]

    def spread(side: int, basis: Floats) -> Floats:
        # A faint rating is a faint part of the pattern, but a heavy one is still one choice.
        return axes[side].rows.multiply(axes[side].weights, basis, pool, cap=1)

    basis = random_vectors(len(layout.items.rows), width, random)
    basis *= damping[1]
    for number in range(rounds):
        basis = spread(0, basis)
        orthonormalize(basis, damping[0], damping[0], pool)
        basis = spread(1, basis)
        if number == rounds - 1:
            item_rows = _raw_features(axes[1], basis, _tag_features(layout.ratings.item_table, axes[1]), pool)
        orthonormalize(basis, damping[1], damping[1], pool)
    sums = spread(0, basis)
    structure = _structure(gram(sums, pool, scales=damping[0]), axes)
    matrices = _raw_features(axes[0], sums, None, pool), item_rows
    users, items = pool.map(lambda matrix: Features.of(matrix, width, structure, pool), matrices)
    return replace(users, basis=basis), items


def _raw_features(axis: Axis, sums: Floats, tags: Floats | None, pool: Pool) -> Floats:
    """Return a column of ones and the raw features. `sums` is the pattern times the basis."""
    counts = np.maximum(axis.masses, 1)[:, None]
    matrix = np.empty((len(sums), 3 + sums.shape[1] + (0 if tags is None else tags.shape[1])), np.float32)

    def fill(run: slice) -> None:
        logs = np.log(counts[run])
        parts = [np.ones_like(logs), logs, logs**2, sums[run] / np.sqrt(counts[run])]
        np.concatenate(parts if tags is None else [*parts, tags[run]], axis=1, out=matrix[run])

    by_runs(fill, len(matrix), pool)
    return matrix


def _structure(products: Doubles, axes: tuple[Axis, Axis]) -> float:
    """Tell how far the pattern's second singular value stands out from those of a random pattern.

    The first only reflects the counts. Features of a random pattern would just let the priors fit noise.
    """
    second = np.sqrt(np.linalg.eigvalsh(products)[-2].clip(0))
    users, items = (np.maximum(axis.masses, 1).astype(np.float64) ** (1 + 2 * DAMPING) for axis in axes)
    cells = len(axes[0].rows.values)
    emptiness = max(1 - cells / (len(users) * len(items)), 1e-3)
    # For a full m × n matrix of unit noise, this is the familiar √m + √n.
    noise = np.sqrt(users.mean() * items.sum()) + np.sqrt(items.mean() * users.sum())
    return float(np.interp(second / (noise * np.sqrt(emptiness / cells)), SIGNAL_TO_NOISE, (0, 1)))


def _mix(covariance: Doubles, means: Doubles, vectors: int) -> Doubles:
    """Return the matrix that weights the raw features, since one ridge penalty serves them all."""
    mix = np.zeros_like(covariance)
    counts, pattern, tags = slice(2), slice(2, 2 + vectors), slice(2 + vectors, None)
    # Whitening the log count first leaves of its square only the part that bends.
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[counts, counts] + np.diag([1e-2, 1e-1]))).T
    mix[counts, counts] = whiten * COUNT_SIZES
    strengths, turn = np.linalg.eigh(covariance[pattern, pattern])
    strengths = strengths.clip(0)
    weights = strengths ** (EMPHASIS / 2)
    # A full matrix has no pattern, and its rounding errors must not be blown up into one.
    if strengths.sum() > 1e-6 * means[pattern] @ means[pattern]:
        mix[pattern, pattern] = turn * weights / np.sqrt(strengths @ weights**2)
    mix[tags, tags] = np.eye(len(mix) - 2 - vectors) / np.sqrt(np.trace(covariance[tags, tags]) + 1e-9)
    return mix


def _tag_features(table: ItemTable | None, items: Axis) -> Floats | None:
    if table is None or not table.tagged:
        return None
    dense: Floats = table_of_tags(table, COMMONEST_TAGS)[items.numbers].toarray()
    return dense


def table_of_tags(table: ItemTable, most: int) -> Any:
    """Return a sparse 0/1 matrix of the items by their commonest tags."""
    # Imported here because it takes longer to load than the rest of the solver.
    from scipy.sparse import csc_array

    members = sorted(table.tagged.values(), key=len, reverse=True)[:most]
    rows = np.concatenate(members)
    starts = np.append(0, np.cumsum([len(each) for each in members]))
    shape = len(table.descriptions), len(members)
    return csc_array((np.ones(len(rows), np.float32), rows, starts), shape=shape).tocsr()
