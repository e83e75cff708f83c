"""The default method's own model: the variational fit, run to the end with complete settings."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.data.units import Units
from rmfnl.solver.methods.solved import Solved, model_of
from rmfnl.solver.model.model import Model
from rmfnl.solver.objective.factors import Factors
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.objective.objective import Objective
from rmfnl.solver.objective.problem import Iterate
from rmfnl.solver.optimize.run import Run, stage_name
from rmfnl.solver.settings import Settings
from rmfnl.solver.settings.rating import ScalesName
from rmfnl.solver.settings.resolving import resolve
from rmfnl.solver.variational.descent import Descent
from rmfnl.solver.variational.export import Export, resume
from rmfnl.solver.variational.features import ROUNDS, Features
from rmfnl.solver.variational.layout import Layout
from rmfnl.solver.variational.posterior import VariationalPosterior
from rmfnl.solver.variational.scales import Scales

# A warm start keeps the earlier units, unless the ratings' own have drifted by more than this factor.
MOST_DRIFT = 2.0
# Factors pruned for lack of ratings never return, so after more growth than this a fit starts afresh.
MOST_GROWTH = 1.5
# A fit that is to drop factors first lets them all compete for this many iterations.
ITERATIONS_BEFORE_PRUNING = 8
_NOTHING = Factors.zeros((0, 0), 0)


@dataclass(frozen=True)
class Config:
    """Complete settings for the variational fit. The loss's widths are in noise deviations."""

    loss: Loss
    rank: int
    effective_rank: int
    biases: bool
    scales: ScalesName
    deviation_factor: float
    seed: int
    tolerance: float
    max_iterations: int
    restarts: int = 1

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Read settings that leave nothing to choose."""
        fitted = min(rank for rank in (settings.rank, settings.effective_rank) if rank)
        return resolve(cls, settings, loss=relative_loss(settings), effective_rank=fitted)


def relative_loss(settings: Settings) -> Loss:
    """Return the settings' loss, scaled so that its core is a normal density's e²/2."""
    core = settings.relative_smoothing
    return resolve(
        Loss, settings, name=settings.loss, smoothing=core, theta=settings.relative_theta, gain=core
    )


def solve(run: Run, settings: Settings) -> Solved:
    """Fit the ratings. The result depends on the search only through the settings that it chose."""
    config = Config.of(settings)
    scales = Scales.of(run.ratings, config.scales, centred=config.biases)
    earlier = _resumable(run.warm_start, run.ratings, config, scales)
    scales = earlier.scales if earlier else scales
    layout = Layout(run.ratings, scales, run.pool)
    starts = []
    for attempt in run.attempts(config.restarts):
        descent = Descent(layout, config.effective_rank, biases=config.biases)
        starts.append((_start(run, descent, config, attempt, None if attempt else earlier), attempt, descent))
        starts = [min(starts)]
    descent = starts[0][-1]
    trust = np.empty(len(run.ratings), np.float32)
    iterates = _iterates(run, descent, config, descent.iterate(config.loss, trust))
    outcome = run.follow(
        "fit", iterates, Units(), tolerance=config.tolerance, max_iterations=config.max_iterations
    )
    descent.items.features = Features.constant(0)  # The model needs their memory, and not them.
    export = Export(descent, config.rank)
    trust /= np.float32(config.loss.weight(0.0))
    np.minimum(trust, 1, out=trust)
    objective = Objective(config.loss, 0.0, biases=config.biases, scale=layout.scales.units.scale)
    posterior = export.posterior(config.deviation_factor)
    return Solved(model_of(run, settings, export.predictor(), trust, objective, posterior), outcome)


def _resumable(
    earlier: Model | None, ratings: Ratings, config: Config, scales: Scales
) -> VariationalPosterior | None:
    """Return the earlier model's posterior if it has the shape and the units that this fit needs."""
    if not (earlier and isinstance(posterior := earlier.posterior, VariationalPosterior)):
        return None
    old = Config.of(earlier.settings)
    centre, scale = scales.units
    fits = (
        scales.kind == posterior.scales_kind == "common"
        and (old.effective_rank, old.biases) == (config.effective_rank, config.biases)
        and len(ratings) <= MOST_GROWTH * len(earlier.ratings)
        and max(scale / posterior.scale, posterior.scale / scale) < MOST_DRIFT
        and abs(centre - posterior.centre) / scale < MOST_DRIFT
    )
    return posterior if fits else None


def _start(
    run: Run, descent: Descent, config: Config, attempt: int, earlier: VariationalPosterior | None
) -> float:
    """Bring a descent to where every step lowers the objective, and return the lowest value seen."""
    random = np.random.default_rng([config.seed, 0, attempt])
    if earlier and run.warm_start:
        descent.add_features(random)
        resume(descent, config.loss, run.warm_start.ratings, run.warm_start.predictor, earlier)
        return next(descent.iterate(config.loss)) if config.restarts > 1 else 0.0
    values = accumulate(begin(descent, config.loss, config.effective_rank, random, ROUNDS), min)
    for number, iterate in enumerate(_iterates(run, descent, config, values)):
        run.record(stage_name("start", attempt), number, iterate.value, iterate.factors, Units())
    return iterate.value


def begin(
    descent: Descent, loss: Loss, rank: int, random: np.random.Generator, rounds: int
) -> Iterator[float]:
    """Take a descent through its first iterations, down to so many factors.

    Spare factors cost nothing within a block, and a fit that starts with them meets fewer poor minima.
    """
    yield from descent.begin(loss, random, rounds)
    if rank < descent.rank:
        descent.align(descent.rank)
        for _, value in zip(range(ITERATIONS_BEFORE_PRUNING), descent.iterate(loss), strict=False):
            yield value
    descent.align(rank)


def _iterates(run: Run, descent: Descent, config: Config, values: Iterable[float]) -> Iterator[Iterate]:
    """Pair each value with the model there, if a holdout is to be scored on it."""
    for value in values:
        if not run.has_holdout:
            yield Iterate(_NOTHING, value)
            continue
        model: Any = Export(descent, descent.rank).predictor()
        biases = model.user_biases, model.item_biases
        yield Iterate(
            Factors(descent.rank, model.user_factors, model.item_factors, *biases, model.offset), value
        )
