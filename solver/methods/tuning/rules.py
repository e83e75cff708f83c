"""Rules that turn a few unit-free numbers into settings, given how noisy the ratings are.

The best penalties and loss widths differ by orders of magnitude between data sets. Stated as multiples of
the noise they barely differ, so the search has little ground to cover.
"""

from typing import NamedTuple

import numpy as np

from solver.kernels.arrays import Array
from solver.objective.cells import Cells
from solver.objective.losses import Loss
from solver.objective.objective import Objective
from solver.settings import Settings

# (smoothing, θ) in noise deviations, from nearly least squares to distrust of anything off the mode.
SHAPES = ((5.0, 20.0), (2.3, 4.5), (1.5, 2.2), (0.9, 1.3), (0.6, 0.85))
# The other losses flatten sooner than lsp at the same θ.
_THETA_FACTORS = {"lsp": 1.0, "geman": 2.0, "laplace": 2.0, "mcp": 3.0, "scad": 3.0}


class Recipe(NamedTuple):
    """An index into SHAPES, the factor penalty as a multiple of the noise's own strength, and a rank."""

    shape: int
    caution: float
    rank: int


class Noise(NamedTuple):
    """The size of errors on unseen ratings, some training residuals, and the biases' mean square."""

    deviation: float
    residuals: Array
    bias_variance: float

    @classmethod
    def guess(cls, size: float) -> "Noise":
        """What is usual for people's ratings of this robust size."""
        return cls(0.7 * size, size * np.array([0.1, 0.3, 0.55, 1.0]), 0.1 * size**2)


def noise_strength(cells: Cells, count_exponent: float) -> float:
    """Estimate the top singular value of unit noise in these cells, with rows weighted as by the penalty.

    A factor survives the penalty only if its singular value exceeds λ, so this is the λ that just
    keeps noise out. For a full m × n matrix and exponent 0 it is the familiar √m + √n.
    """
    users, items = (
        rows.counts[rows.counts > 0] ** (1 - count_exponent) for rows in (cells.by_user, cells.by_item)
    )
    return float(
        np.sqrt(users.mean() * items.sum() / len(cells)) + np.sqrt(items.mean() * users.sum() / len(cells))
    )


def pull(loss: Loss, residuals: Array) -> float:
    """Return the root mean square of the loss's derivative, which is the noise as the factors feel it."""
    return float(np.sqrt(np.mean(np.square(loss.weight(residuals) * residuals))))


def complete(given: Settings, recipe: Recipe, noise: Noise, strength: float) -> Settings:
    """Fill in the rank, the loss's widths and the penalties. `strength` is from `noise_strength`."""
    smoothing, theta = (width * noise.deviation for width in SHAPES[recipe.shape])
    values = {} if given.loss == "l2" else {"smoothing": smoothing}
    if given.loss in _THETA_FACTORS:
        values["theta"] = max(theta * _THETA_FACTORS[given.loss], 2.5 * (given.loss == "scad"))
    loss = loss_of(given.filled(**values), least_smoothing=0.1 * noise.deviation)
    felt = max(pull(loss, noise.residuals), pull(loss, np.array([1e-3 * noise.deviation])))
    values["regularization"] = recipe.caution * felt * strength
    if given.biases:
        # The Bayesian choice: the noise's variance over the biases'.
        curvature = float(loss.weight(noise.residuals).mean()) + 1e-12
        values["bias_regularization"] = (
            felt**2 / curvature / max(noise.bias_variance, 1e-3 * noise.deviation**2)
        )
    return given.filled(rank=recipe.rank, **{name: _tidy(value) for name, value in values.items()})


def is_complete(settings: Settings) -> bool:
    """Tell whether `complete` would have nothing to add."""
    return complete(settings, Recipe(0, 1.0, 1), Noise.guess(1.0), 1.0) == settings


def loss_of(settings: Settings, least_smoothing: float = 0.0) -> Loss:
    """Return the loss that settings describe; `least_smoothing` stands in for a smoothing of zero."""
    return Loss(
        settings.loss or "lsp",
        settings.theta or 1.0,
        settings.delta or 0.0,
        settings.smoothing or least_smoothing,
    )


def objective_of(settings: Settings, scale: float) -> Objective:
    """Return the objective that complete settings describe."""
    return Objective(
        loss=loss_of(settings),
        regularization=settings.regularization or 0.0,
        count_exponent=settings.count_exponent or 0.0,
        biases=bool(settings.biases),
        bias_regularization=settings.bias_regularization or 0.0,
        nonnegative=bool(settings.nonnegative),
        sparsity=settings.sparsity or 0.0,
        scale=scale,
    )


def _tidy(value: float) -> float:
    """Three digits, within the settings' limits: easy to read, and blind to rounding in the ratings' unit."""
    return float(f"{min(max(value, 1e-9), 1e9):.3g}")
