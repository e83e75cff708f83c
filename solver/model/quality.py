"""How good a model is, measured on ratings that a trial fit did not see."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmfnl.solver.data.bounds import Bounds
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Doubles, Floats, Numbers, Offsets, frozen
from rmfnl.solver.kernels.compiling import kernel
from rmfnl.solver.model.model import score_predictions
from rmfnl.solver.objective.trial import Split

# The baseline's biases are drawn towards zero as if by this many average ratings.
_BIAS_RATINGS = 4
# A smaller loss than this share would not show in three digits.
_TIE = 0.001


@dataclass(frozen=True)
class Baselines:
    """The same measures for the best constant, for user and item biases alone, and for bestsellers."""

    constant_rmse: float
    biases_rmse: float
    popular_ndcg: float | None = None


@dataclass(frozen=True)
class Quality:
    """Errors over `count` held-out ratings, and the NDCG@10 of lists by relevance."""

    count: int
    rmse: float
    mae: float
    baselines: Baselines
    ndcg: float | None = None

    def with_lists(self, ndcg: float | None, popular_ndcg: float | None) -> "Quality":
        """Add the scores of lists by relevance and of bestsellers."""
        return replace(self, ndcg=ndcg, baselines=replace(self.baselines, popular_ndcg=popular_ndcg))


def measure(folds: Sequence[Split], predictions: Sequence[Doubles], bounds: Bounds) -> Quality:
    """Score the predictions of each fold's held-out ratings, and the baselines'."""
    held = [fold.random for fold in folds]
    values = np.concatenate([part.values for part in held])
    items = np.concatenate([part.item_numbers for part in held])
    weights = np.concatenate([fold.weights for fold in folds])
    own, biases, constant = (
        score_predictions(bounds.apply(np.concatenate(each), items), values, weights)
        for each in (predictions, *zip(*map(_baselines, folds), strict=True))
    )
    baselines = Baselines(constant.rmse or 0.0, biases.rmse or 0.0)
    return Quality(len(values), own.rmse or 0.0, own.mae or 0.0, baselines)


def _baselines(fold: Split) -> tuple[Doubles, Doubles]:
    """Return the predictions of biases alone, and of the mean."""
    # In units of the largest rating, so that one absurd rating cannot overflow the squares.
    unit = max(float(np.abs(part.values).max()) for part in (fold.training, fold.random)) or 1.0
    mean, user_biases, item_biases = _biases(fold.training, unit)
    users, items = fold.pairs
    return (mean + user_biases[users] + item_biases[items]) * unit, np.full(len(users), mean * unit)


def warnings_about(quality: Quality, *, damaged: bool, graded: bool) -> list[str]:
    """Warn of a model that predicts worse than a baseline.

    `damaged` says that a harsh loss was chosen, and `graded` that the values are stars and no measurements.
    """
    noun, mean, averages = (
        ("ratings", "the mean rating", "user and item averages")
        if graded
        else ("values", "their mean", "row and column averages")
    )
    rivals = {mean: quality.baselines.constant_rmse, averages: quality.baselines.biases_rmse}
    name = min(rivals, key=rivals.__getitem__)
    if quality.rmse <= (1 + _TIE) * rivals[name] or not rivals[name]:
        return []
    if not graded:
        cause = "They may be too few or unrelated, or a few extreme ones may decide the RMSE."
    elif damaged:
        cause = "Many ratings look damaged. The held-out ones are too, and the model does not follow them."
    else:
        cause = "The ratings may be too few, or the wrong columns may have been read."
    figures = f"RMSE {quality.rmse:.4g} against {rivals[name]:.4g}"
    return [f"On held-out {noun} the model predicts worse than {name} ({figures}). {cause}"]


def _biases(ratings: Ratings, unit: float) -> tuple[float, Doubles, Doubles]:
    """Return the mean rating, and the users' and items' shrunken departures from it."""
    weights = frozen([] if ratings.weights is None else ratings.weights, np.float32)
    biases = np.zeros(len(ratings.users)), np.zeros(len(ratings.items))
    return _fit_biases(ratings.starts, ratings.item_numbers, ratings.values, weights, unit, *biases), *biases


@kernel
def _fit_biases(
    starts: Offsets,
    items: Numbers,
    values: Doubles,
    weights: Floats,
    unit: float,
    user_biases: Doubles,
    item_biases: Doubles,
) -> float:
    """Fit the items, the users and the items again to the values in that unit. Empty `weights` are all 1."""
    masses, sums = np.zeros(len(item_biases)), np.zeros(len(item_biases))
    for cell in range(len(items)):
        weight = weights[cell] if len(weights) else 1.0
        masses[items[cell]] += weight
        sums[items[cell]] += weight * (values[cell] / unit)
    total = total_mass = 0.0
    for item in range(len(sums)):
        total, total_mass = total + sums[item], total_mass + masses[item]
    mean = total / (total_mass + 1e-300)
    for item in range(len(sums)):
        sums[item] -= mean * masses[item]
        item_biases[item] = sums[item] / (masses[item] + _BIAS_RATINGS)
    for user in range(len(user_biases)):
        rest = mass = 0.0
        for cell in range(starts[user], starts[user + 1]):
            weight = weights[cell] if len(weights) else 1.0
            rest, mass = (
                rest + weight * (values[cell] / unit - mean - item_biases[items[cell]]),
                mass + weight,
            )
        user_biases[user] = rest / (mass + _BIAS_RATINGS)
        for cell in range(starts[user], starts[user + 1]):
            sums[items[cell]] -= (weights[cell] if len(weights) else 1.0) * user_biases[user]
    for item in range(len(sums)):
        item_biases[item] = sums[item] / (masses[item] + _BIAS_RATINGS)
    return mean
