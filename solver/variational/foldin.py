"""Fitting one more user to a finished variational model, by the fit's own kernel, prior and loss."""

import math

import numpy as np

from rmfnl.solver.kernels.arrays import Doubles, Floats, Numbers
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.kernels.variational import Beliefs, Results, refit_beliefs, workspace_size
from rmfnl.solver.objective.cells import FARTHEST, padded
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.variational.export import in_caller_units, on_own_scales
from rmfnl.solver.variational.layout import NO_CELLS
from rmfnl.solver.variational.posterior import VariationalPosterior
from rmfnl.solver.variational.scales import line_units
from rmfnl.solver.variational.side import EVIDENCE, NOISE_RATINGS, USER_BIAS, Move, kernel_step, new_moments

MOST_STEPS = 30
TOLERANCE = 1e-3
_MOVE = Move(stretch=1.0, directions=6)


def fold_in(
    posterior: VariationalPosterior, loss: Loss, rank: int, items: Numbers, values: Doubles
) -> tuple[float, Doubles]:
    """Return the bias and the factors, in the caller's units, of a user who gave these ratings."""
    scales = posterior.scales
    centre, spread = scales.units
    if scales.kind == "item":
        centre, spread = scales.centres[items], scales.spreads[items]  # type: ignore[assignment]
    elif scales.kind == "user":
        centre, spread = line_units(values, centred=bool(posterior.user_prior[0, USER_BIAS]))
        spread = spread or float(scales.spreads[-1])
    with np.errstate(over="ignore"):
        targets = ((values - centre) / spread).clip(-FARTHEST, FARTHEST)
    means = _posterior_means(posterior, loss, items, targets).astype(np.float64)
    biases, factors = in_caller_units(means, USER_BIAS, posterior.origins, scales, rank)
    if scales.kind == "user":
        biases, factors = on_own_scales(biases, factors, centre - scales.centres[-1:], np.array([spread]))
    return float(biases[0]), factors[0].astype(np.float64)


def _prior_means(posterior: VariationalPosterior, items: Numbers) -> Floats:
    log_count = math.log(np.clip(len(items), *posterior.count_range))
    pattern = posterior.user_loadings[items].sum(axis=0) / math.sqrt(len(items))
    means: Floats = (pattern + (1, log_count, log_count**2) @ posterior.user_count_terms).astype(np.float32)
    return means[None]


def _posterior_means(posterior: VariationalPosterior, loss: Loss, items: Numbers, targets: Doubles) -> Floats:
    """Start from the prior, and refit the user's belief and noise level until the means settle."""
    count = len(items)
    free = posterior.user_prior[0].astype(np.float32)
    step = kernel_step(posterior.user_prior[1], free, loss, _MOVE)
    observed = CompressedRows(np.array([0, count]), padded(count, np.int32), padded(count, np.float32))
    observed.columns[:] = np.arange(count)
    observed.values[:] = targets
    partners = Beliefs(posterior.item_moments[items], posterior.item_precisions[items])
    prior_means = _prior_means(posterior, items)
    typical = posterior.typical_user_precision
    own = Beliefs(new_moments(1, len(free)), np.full(1, typical, np.float32))
    own.moments[0] = (
        np.where(free > 0, prior_means[0], posterior.origins[USER_BIAS]),
        free / step.prior_precisions,
    )
    results = Results(np.empty(1, np.float32), prior_means.copy(), np.zeros((2, len(free))), NO_CELLS)
    groups, workspace = np.arange(2), np.empty(workspace_size(1, count, len(free)), np.float32)
    drawn = NOISE_RATINGS[USER_BIAS]
    for _ in range(MOST_STEPS):
        results.gaps[:] = prior_means
        before = own.moments.copy()
        refit_beliefs(groups, count, observed, NO_CELLS, own, partners, step, results, workspace)
        moved = np.abs(own.moments - before).max()
        own.precisions[0] = (EVIDENCE * count + drawn) / (
            results.errors[0] / own.precisions[0] + drawn / typical
        )
        if moved < TOLERANCE:
            break
    return own.moments[:, 0]
