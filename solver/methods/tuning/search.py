"""Tuning the variational model.

It learns its own penalties. That leaves the loss's shape, whether rows or columns need scales of their own,
and whether the data hold more or fewer factors than one block.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmfnl.solver.data.bounds import is_graded
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Doubles
from rmfnl.solver.methods.contestant import Contestant, Tuned
from rmfnl.solver.methods.tuning.judging import HeldOutCost, inlier_size
from rmfnl.solver.methods.tuning.shapes import MIDDLE, SHAPES, blend, shaped, usable_shapes
from rmfnl.solver.methods.tuning.trials import Candidate, Trials, usual_tolerance
from rmfnl.solver.methods.variational import relative_loss, solve
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.objective.predictor import Predictor
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import FEWEST_RATINGS, Split, Trial, fold_seed
from rmfnl.solver.settings import MAX_RANK, Settings
from rmfnl.solver.settings.rating import ScalesName
from rmfnl.solver.settings.resolving import tidy
from rmfnl.solver.variational.descent import Descent
from rmfnl.solver.variational.export import Export
from rmfnl.solver.variational.scales import side_with_own_scales
from rmfnl.solver.variational.side import FACTORS, belief_width

USUAL_RANK, HIGHEST_RANK = 30, 126
# A factor is clear above this many noise deviations, active above the second, and pruned below the last.
CLEAR, ACTIVE, PRUNED = 0.5, 0.15, 0.05
# With fewer cells than this a degree of freedom, a trial may prune true factors and count them as noise.
# That is ruled out if the weakest factor it found has this many noise deviations.
SCARCE_CELLS, UNMISTAKABLE = 4, 1.5
# Ratings are ample if there are so many, and one for each parameter of the usual rank.
AMPLE = 200_000
# A trial that only goes on from another lowers the held-out cost by less than this share.
CLEAR_GAIN = 0.005
# Rank costs time in fitting and in serving, so it must lower the held-out cost by this share.
RANK_GAIN = 0.01
# Scales measured line by line are noisy, so they must lower the typical error by this share.
SCALES_GAIN = 0.15
# Settings that only this model has.
OWN_SETTINGS = ("relative_smoothing", "relative_theta", "scales")


class Choice(NamedTuple):
    """`clear` says that there are `rank` strong factors and no more. `noise` is in the ratings' units."""

    shape: Doubles = SHAPES[MIDDLE]
    rank: int = USUAL_RANK
    scales: ScalesName = "common"
    deviation_factor: float = 1.0
    trial: Trial | None = None
    predictions: Sequence[Doubles] = ()
    clear: bool = False
    noise: float = 0.0


def search(ratings: Ratings, given: Settings, folds: Sequence[Split], stage: Stage) -> Choice:
    """Choose whatever `given` leaves open."""
    if ratings.all_equal:
        biases = np.zeros(len(ratings.users)), np.zeros(len(ratings.items))
        constant = Predictor.of(ratings.values[0], biases, (biases[0][:, None], biases[1][:, None]))
        return Choice(rank=1, trial=Trial(folds[0], constant), predictions=[folds[0].random.values])
    losses = [relative_loss(shaped(given, shape)) for shape in SHAPES[: usable_shapes(ratings)]]
    middle = min(MIDDLE, len(losses) - 1)
    tolerance = usual_tolerance(ratings)
    splits = [
        Trials(
            fold,
            replace(stage, seed=fold_seed(stage.seed, n)),
            biases=bool(given.biases),
            tolerance=tolerance,
        )
        for n, fold in enumerate(folds)
    ]
    starts = [_choose_model(splits[0], losses[middle], given, stage)]
    scales = starts[0].descent.layout.scales
    for trials in splits[1:]:
        if not stage.expired():
            starts.append(trials.fresh(losses[middle], scales.kind, starts[0].descent.rank))
    del splits[len(starts) :]
    shape, best = SHAPES[middle], starts
    if len(ratings) >= FEWEST_RATINGS:
        shape, best = _choose_shape(splits, starts, losses, middle, stage)
    descent = best[0].descent
    del starts
    clear = _clear_rank(descent)
    deviation_factor, predictor = stage.pool.both(
        lambda: _deviation_factor(splits, best, shape),
        lambda: Export(descent, descent.rank).predictor(),
    )
    return Choice(
        shape,
        clear or descent.rank,
        scales.kind,
        deviation_factor,
        Trial(folds[0], predictor),
        [each.predictions for each in best],
        bool(clear),
        descent.noise * scales.units.scale,
    )


def with_rank(ratings: Ratings, settings: Settings, choice: Choice) -> Settings:
    """A caller's rank keeps the model's shape, and the factors beyond a clear lower rank are zero."""
    if settings.rank and choice.clear and choice.rank < settings.rank:
        return settings.filled(effective_rank=choice.rank)
    return settings.filled(rank=min(choice.rank, len(ratings.users), len(ratings.items)))


def _completed(ratings: Ratings, given: Settings, choice: Choice) -> Settings:
    return shaped(with_rank(ratings, given, choice), choice.shape).filled(
        model="variational",
        init="random",
        scales=choice.scales,
        deviation_factor=tidy(choice.deviation_factor),
        tolerance=usual_tolerance(ratings),
    )


def _tune(ratings: Ratings, given: Settings, folds: Sequence[Split], stage: Stage) -> Tuned:
    choice = search(ratings, given, folds, stage)
    assert choice.trial
    return Tuned(_completed(ratings, given, choice), choice.predictions, choice.trial.predictor)


CONTESTANT = Contestant(
    obstacle=lambda ratings, settings: None,
    may_win=lambda ratings: True,
    is_complete=lambda given: bool(given.rank and given.scales and shaped(given, SHAPES[MIDDLE]) == given),
    tune=_tune,
    untuned=lambda ratings, given: _completed(ratings, given, Choice()),
    solve=solve,
    tuned_settings=("rank", "effective_rank", "delta", "tolerance", "deviation_factor", *OWN_SETTINGS),
)


def _choose_model(trials: Trials, loss: Loss, given: Settings, stage: Stage) -> Candidate:
    """Settle the scales, and then double the factors for as long as the weakest is active and that pays."""
    most = min(given.rank or HIGHEST_RANK, given.effective_rank or MAX_RANK)
    rank = most if given.rank else USUAL_RANK
    best = trials.fresh(loss, given.scales or "common", rank)
    if not (given.scales or stage.expired()) and (kind := side_with_own_scales(trials.split.training)):
        best = _better_scaled(trials, best, trials.fresh(loss, kind, rank))
    layout = best.descent.layout
    # More factors than an average row has ratings could not be told apart.
    supported = min(most, len(layout.ratings) // (len(layout.users.rows) + len(layout.items.rows)))
    while best.descent.rank < supported and best.descent.strengths().min() > ACTIVE and not stage.expired():
        rank = min(belief_width(2 * best.descent.rank) - FACTORS, most)
        wider = trials.fresh(loss, layout.scales.kind, rank)
        if HeldOutCost(trials.held, best.predictions, best.units).cost(wider.predictions) > 1 - RANK_GAIN:
            break
        best = wider
    return best


def _better_scaled(trials: Trials, common: Candidate, own: Candidate) -> Candidate:
    """Compare by the geometric mean of the errors, which no line's unit can sway."""
    floor = 1e-6 * own.units
    costs = [np.log(np.abs(trials.held.values - each.predictions) + floor).mean() for each in (common, own)]
    return own if costs[1] < costs[0] - SCALES_GAIN else common


def _choose_shape(
    splits: list[Trials], starts: list[Candidate], losses: list[Loss], middle: int, stage: Stage
) -> tuple[Doubles, list[Candidate]]:
    """Walk along the shapes while that pays. Return the shape and each split's best trial.

    Costs are shares of the starts', which have the middle shape. If the next gentler one clearly wins on
    ample stars, there is little damage. Stars are bounded, so the gentlest would then fit them the same.
    """
    pairs = list(zip(splits, starts, strict=True))
    judges = [HeldOutCost(trials.held, start.predictions, start.units) for trials, start in pairs]
    costs: dict[int, float] = {}
    best = starts

    def pays(number: int) -> bool:
        nonlocal best
        if number in costs:
            return costs[number] <= min(costs.values())
        if stage.expired() or (costs and losses[number] in (losses[tried] for tried in costs)):
            return False
        found = [trials.continued(start, losses[number]) for trials, start in pairs]
        costs[number] = float(
            np.mean([judge.cost(each.predictions) for judge, each in zip(judges, found, strict=True)])
        )
        best = found if costs[number] <= min(costs.values()) else best
        return best is found

    layout = starts[0].descent.layout
    ample = max(AMPLE, USUAL_RANK * (len(layout.users.rows) + len(layout.items.rows)))
    are_ample_stars = len(layout.ratings) >= ample and middle == MIDDLE and is_graded(layout.ratings.values)
    if not (are_ample_stars and pays(MIDDLE - 1) and costs[MIDDLE - 1] < 1 - CLEAR_GAIN):
        all(map(pays, range(middle, len(losses))))
        all(map(pays, range(middle - 1, -1, -1)))
    return blend(costs or {middle: 1.0}), best


def _deviation_factor(splits: list[Trials], best: list[Candidate], shape: Doubles) -> float:
    errors = [trials.relative_errors(each) for trials, each in zip(splits, best, strict=True)]
    weights = np.concatenate([trials.split.weights for trials in splits])
    return inlier_size(np.concatenate(errors), weights, shape.prod()) or 1.0


def _clear_rank(descent: Descent) -> int:
    """Return the number of clear factors if all others are pruned, and 0 for a fading spectrum."""
    strengths = descent.strengths(aligned=True)
    clear = int(np.count_nonzero(strengths > CLEAR))
    if not clear or np.count_nonzero(strengths > PRUNED) > clear:
        return 0
    layout = descent.layout
    is_scarce = len(layout.ratings) < SCARCE_CELLS * clear * (len(layout.users.rows) + len(layout.items.rows))
    return 0 if is_scarce and np.sort(strengths)[-clear] < UNMISTAKABLE else clear
