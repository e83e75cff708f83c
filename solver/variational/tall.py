"""Dense algebra on matrices that have a row for each user or item, in place and on all threads."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from rmfnl.solver.kernels.arrays import Array, Doubles, Floats, factor_matrix
from rmfnl.solver.kernels.threads import Pool

Result = TypeVar("Result")

# A run of so many rows stays in the cache from one operation to the next.
_RUN = 2048


def by_runs(work: Callable[[slice], Result], rows: int, pool: Pool) -> list[Result]:
    """Call a function on runs of rows that together cover them all."""
    return pool.map(work, [slice(first, first + _RUN) for first in range(0, rows, _RUN)])


def summed(work: Callable[[slice], Array], rows: int, pool: Pool) -> Doubles:
    """Add up a function's results for all runs of rows."""
    total: Doubles = np.sum(by_runs(work, rows, pool), axis=0, dtype=np.float64)
    return total


def gram(matrix: Floats, pool: Pool, centre: Array | float = 0.0, scales: Floats | None = None) -> Doubles:
    """Return XᵀX, where X is the matrix less `centre`, with each row times its entry of `scales`."""
    shift = np.asarray(centre, np.float32)

    def product(run: slice) -> Floats:
        part = matrix[run] - shift if scales is None else (matrix[run] - shift) * scales[run]
        return part.T @ part

    return summed(product, len(matrix), pool)


def column_means(matrix: Floats, pool: Pool) -> Doubles:
    """Return the mean of the rows."""
    ones = np.ones(_RUN, np.float32)
    return summed(lambda run: ones[: len(matrix[run])] @ matrix[run], len(matrix), pool) / len(matrix)


def random_vectors(rows: int, width: int, random: np.random.Generator) -> Floats:
    """Return a `factor_matrix` of uniform numbers about zero."""
    vectors = factor_matrix(rows, width)
    random.random(dtype=np.float32, out=vectors)
    vectors -= 0.5
    return vectors


def orthonormalize(vectors: Floats, before: Floats, after: Floats | float, pool: Pool) -> None:
    """Scale the rows by `before`, make the columns orthonormal, and scale the rows by `after`.

    The strongest column comes first, and one that depends on the others becomes zero.
    """
    strengths, turn = np.linalg.eigh(gram(vectors, pool, scales=before))
    strengths[strengths <= 1e-6 * strengths[-1]] = np.inf
    whiten, scales = (turn / np.sqrt(strengths))[:, ::-1].astype(np.float32), before * after
    by_runs(lambda run: np.multiply(vectors[run] @ whiten, scales[run], out=vectors[run]), len(vectors), pool)
