"""The contest in which held-out cells choose between models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmfnl.solver.data.bounds import is_graded
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Doubles
from rmfnl.solver.methods.contestant import Contestant, Tuned
from rmfnl.solver.methods.tuning.judging import is_clearly_better
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import Split
from rmfnl.solver.settings import Settings
from rmfnl.solver.variational.scales import Scales, side_with_own_scales

# The most folds for tuning one model, and for choosing between several.
MOST_FOLDS, MOST_CONTEST_FOLDS = 4, 5
# A model has recovered the matrix if its typical error is below the first share of the values' spread, and
# has nearly done so below the second.
_RECOVERED, _NEARLY_RECOVERED = 0.05, 0.15
# Of two models that are both within this share, the later has the fewer parameters.
_EXACT = 0.002
# Beyond this many cells times rank squared, a nearly recovered matrix is not worth another model's trial.
_COSTLY = 5e7
# The median size of normal errors, in deviations.
_QUARTILE = 0.6745


class Winner(NamedTuple):
    """The best model, the folds that it was tried on, and whether it predicted them almost exactly."""

    tuned: Tuned
    folds: list[Split]
    has_recovered: bool


def hold_contest(
    contestants: Sequence[Contestant], ratings: Ratings, given: Settings, stage: Stage
) -> Winner:
    """Tune each model on the same folds. A later one must be exact, or clearly beat the best so far."""
    leader, *others = contestants
    most = MOST_CONTEST_FOLDS if others else MOST_FOLDS
    folds = Split.folds(ratings, stage.seed, most=most, sparing=bool(others))
    best = leader.tune(ratings, given, folds, stage)
    if not others:
        return Winner(best, folds[: len(best.predictions) or 1], _is_within(_RECOVERED, best, folds))
    scales = Scales.of(ratings, side_with_own_scales(ratings) or "common", centred=True)
    for contestant in others:
        is_costly = len(ratings) * leader.factors(best.settings) ** 2 > _COSTLY
        if stage.expired() or (is_costly and _is_within(_NEARLY_RECOVERED, best, folds, scales)):
            break
        if leader.is_irreplaceable(ratings, best.settings):
            break
        challenger = contestant.tune(ratings, given, folds, stage)
        shared = folds[: min(len(challenger.predictions), len(best.predictions))]
        weights = np.hstack([fold.weights for fold in shared])
        errors, others_errors = _errors(challenger, shared, scales), _errors(best, shared, scales)
        margin = 1 + 8 / len(errors) ** 0.5  # The standard error of a few cells is itself uncertain.
        ties = _is_within(_EXACT, challenger, folds, scales) and not is_clearly_better(others_errors, errors)
        if ties or is_clearly_better(errors, others_errors, weights, margin):
            leader, best = contestant, challenger
    return Winner(best, folds[: len(best.predictions)], _is_within(_RECOVERED, best, folds, scales))


def _errors(tuned: Tuned, folds: Sequence[Split], scales: Scales) -> Doubles:
    """Standardise the held-out errors, so that a column of large numbers cannot decide alone."""
    pairs = zip(folds, tuned.predictions, strict=False)
    return np.hstack([(fold.random.values - found) / scales.of_cells(*fold.pairs) for fold, found in pairs])


def _is_within(share: float, tuned: Tuned, folds: Sequence[Split], scales: Scales | None = None) -> bool:
    if not tuned.predictions:
        return False
    training = folds[0].training
    scales = scales or Scales.of(training, tuned.settings.scales or "common", centred=True)
    sizes = np.abs(_errors(tuned, folds, scales))
    # Among graded values, ties alone can make most errors zero.
    return bool((sizes.max() if is_graded(training.values) else np.median(sizes) / _QUARTILE) < share)
