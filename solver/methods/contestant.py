"""What the default method needs from each model that it can choose."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Doubles
from rmfnl.solver.methods.solved import Solved
from rmfnl.solver.objective.predictor import Predictor
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.objective.trial import Split
from rmfnl.solver.optimize.run import Run
from rmfnl.solver.settings import Settings


class Tuned(NamedTuple):
    """Complete settings, their predictions of each fold's held-out cells, and the first fold's model.

    There are no predictions if the settings were derived from trials of another model.
    """

    settings: Settings
    predictions: Sequence[Doubles]
    predictor: Predictor


class Contestant(NamedTuple):
    """One value of the setting `model`.

    `obstacle` returns what keeps the model from these settings and ratings, such as "the setting rank".
    `may_win` looks for cheap signs that a trial would be wasted.
    `is_complete` tells whether the settings leave nothing to tune.
    `tune` chooses the missing settings by fits of the folds. If time runs out, the first fold will do.
    `untuned` fills them in without a trial, for complete settings and for a handful of ratings.
    `solve` fits all the ratings, and continues from `run.warm_start` if it can.
    `tuned_settings` are those that a warm start takes over.
    `is_irreplaceable` tells whether, as tuned, it does what no other model can and no held-out cell shows.
    `factors` is the rank that its tuned settings suggest for the matrix.
    """

    obstacle: Callable[[Ratings, Settings], str | None]
    may_win: Callable[[Ratings], bool]
    is_complete: Callable[[Settings], bool]
    tune: Callable[[Ratings, Settings, Sequence[Split], Stage], Tuned]
    untuned: Callable[[Ratings, Settings], Settings]
    solve: Callable[[Run, Settings], Solved]
    tuned_settings: tuple[str, ...]
    is_irreplaceable: Callable[[Ratings, Settings], bool] = lambda ratings, settings: False
    factors: Callable[[Settings], int] = lambda settings: settings.rank or 0
