"""Small dense solves, one for each compressed row. They are float64, as their systems are ill-conditioned."""

import numpy as np

from solver.kernels.arrays import Doubles, Floats, Numbers, Offsets
from solver.kernels.compiling import inline, kernel


@inline
def _dot(a: Doubles, i: int, b: Doubles, j: int, length: int) -> float:
    """a[i, :length] · b[j, :length]. Unsigned indices spare the test for negative ones, so it vectorises."""
    summed = 0.0
    for k in range(np.uint64(length)):
        summed += a[np.uint64(i), k] * b[np.uint64(j), k]
    return summed


@inline
def _longest(starts: Offsets, first: int, last: int) -> int:
    most = 0
    for row in range(first, last):
        most = max(most, starts[row + 1] - starts[row])
    return most


@inline
def _eliminate_four(system: Doubles, i: int, j: int, inverse: float) -> None:
    """Column j of the factor for four rows, which share one loop's overhead and its loads of row j."""
    a = b = c = d = 0.0
    for k in range(np.uint64(j)):
        shared = system[np.uint64(j), k]
        a += system[np.uint64(i), k] * shared
        b += system[np.uint64(i + 1), k] * shared
        c += system[np.uint64(i + 2), k] * shared
        d += system[np.uint64(i + 3), k] * shared
    for n, summed in enumerate((a, b, c, d)):
        system[i + n, j] = (system[i + n, j] - summed) * inverse


@inline
def _eliminate(system: Doubles, size: int, extra: int) -> None:
    """Replace the leading lower triangle by its Cholesky factor L, and each extra row b by L⁻¹b.

    The diagonal is stored inverted. A pivot lost to rounding drops its unknown.
    """
    for j in range(size):
        pivot = system[j, j] - _dot(system, j, system, j, j)
        inverse = 1 / np.sqrt(pivot) if pivot > 1e-15 * system[j, j] else 0.0
        system[j, j] = inverse
        fours = j + 1 + (size + extra - j - 1) // 4 * 4
        for i in range(j + 1, fours, 4):
            _eliminate_four(system, i, j, inverse)
        for i in range(fours, size + extra):
            system[i, j] = (system[i, j] - _dot(system, i, system, j, j)) * inverse


@inline
def _substitute(system: Doubles, size: int) -> None:
    """After `_eliminate`, turn the first extra row into the system's solution."""
    for j in range(size - 1, -1, -1):
        solved = system[size, j] = system[size, j] * system[j, j]
        for k in range(np.uint64(j)):
            system[np.uint64(size), k] -= solved * system[np.uint64(j), k]


@kernel
def solve_covariances(
    first: int,
    last: int,
    starts: Offsets,
    columns: Numbers,
    values: Floats,
    covariance: Doubles,
    out: Doubles,
) -> None:
    """For rows `first:last`, with observed columns o, out[row − first, o] = covariance[o, o]⁻¹ values."""
    most = _longest(starts, first, last)
    system = np.empty((most + 1, most))
    for row in range(first, last):
        start, size = starts[row], starts[row + 1] - starts[row]
        for i in range(size):
            system[size, i] = values[start + i]
            for j in range(i + 1):
                system[i, j] = covariance[np.uint32(columns[start + i]), np.uint32(columns[start + j])]
        _eliminate(system, size, 1)
        _substitute(system, size)
        for i in range(size):
            out[row - first, columns[start + i]] = system[size, i]


@kernel
def regress_rows(
    starts: Offsets, columns: Numbers, values: Doubles, weights: Doubles, basis: Doubles, ridge: float
) -> tuple[Doubles, Doubles, Doubles]:
    """Fit each row by weighted ridge regression on the basis rows a of its cells.

    Return the coefficients, the residuals, and each cell's L⁻¹ωa, where LLᵀ = Σ ωaaᵀ + ridge for its row.
    """
    rank = basis.shape[1]
    fitted, residuals = np.empty((len(starts) - 1, rank)), np.empty(len(values))
    whitened, system = (
        np.empty((len(values), rank)),
        np.empty((rank + 1 + _longest(starts, 0, len(fitted)), rank)),
    )
    for row in range(len(fitted)):
        start, size = starts[row], starts[row + 1] - starts[row]
        for k in range(rank + 1):
            for m in range(rank):
                system[k, m] = ridge if k == m else 0.0
        for n in range(size):
            for k in range(rank):
                weighted = system[rank + 1 + n, k] = weights[start + n] * basis[columns[start + n], k]
                system[rank, k] += weighted * values[start + n]
                for m in range(k + 1):
                    system[k, m] += weighted * basis[columns[start + n], m]
        _eliminate(system, rank, 1 + size)
        _substitute(system, rank)
        for k in range(rank):
            fitted[row, k] = system[rank, k]
        for n in range(size):
            residuals[start + n] = values[start + n] - _dot(fitted, row, basis, columns[start + n], rank)
            for k in range(rank):
                whitened[start + n, k] = system[rank + 1 + n, k]
    return fitted, residuals, whitened


@kernel
def reduce_hessian(
    starts: Offsets, columns: Numbers, weights: Doubles, whitened: Doubles, fitted: Doubles, breadth: int
) -> Doubles:
    """Return the Gauss-Newton matrix for the basis when every row's coefficients b follow it.

    With z from `regress_rows`, block [j, k] is Σ (ω if j = k, less zⱼ·zₖ) bbᵀ over the rows that hold both
    columns. Only the blocks with k ≤ j are filled, each flattened.
    """
    rank = fitted.shape[1]
    blocks, outer = np.zeros((breadth, breadth, rank * rank)), np.empty(rank * rank)
    for row in range(len(fitted)):
        for k in range(rank * rank):
            outer[k] = fitted[row, k // rank] * fitted[row, k % rank]
        for cell in range(starts[row], starts[row + 1]):
            for other in range(starts[row], cell + 1):
                share = weights[cell] * (cell == other) - _dot(whitened, cell, whitened, other, rank)
                j, m = np.uint32(columns[cell]), np.uint32(columns[other])
                for k in range(np.uint64(rank * rank)):
                    blocks[j, m, k] += share * outer[k]
    return blocks


@kernel
def solve_definite(matrix: Doubles, shift: float, target: Doubles) -> Doubles:
    """Return (matrix + shift · I)⁻¹ target, reading only the lower triangle."""
    size = len(target)
    system = np.empty((size + 1, size))
    for i in range(size):
        for j in range(i + 1):
            system[i, j] = matrix[i, j]
        system[i, i] += shift
        system[size, i] = target[i]
    _eliminate(system, size, 1)
    _substitute(system, size)
    solution: Doubles = system[size].copy()
    return solution
