"""From a descent's beliefs to a model in the caller's units, and back for a warm start.

With ū and v̄ the beliefs about an unknown user and item,

    u·v = ū·v̄ + (u − ū)·v̄ + ū·(v − v̄) + (u − ū)·(v − v̄)

gives the offset, the two biases and the factors. An unknown id then needs neither a bias nor factors.
"""

import math

import numpy as np

from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import Array, Doubles, Floats
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.objective.predictor import Predictor
from rmfnl.solver.variational.descent import Descent
from rmfnl.solver.variational.features import table_of_tags
from rmfnl.solver.variational.posterior import NOISE, SPREAD, UNIT, VariationalPosterior
from rmfnl.solver.variational.scales import Scales
from rmfnl.solver.variational.side import FACTORS, ITEM_BIAS, USER_BIAS, Side
from rmfnl.solver.variational.tall import by_runs

# A reported noise level is shrunk towards the fit's steadier one, which counts as this many ratings.
REPORTED_NOISE_RATINGS = (10.0, 20.0)
MOST_TAGS = 1000
TAG_RIDGE = 5.0


class Export:
    """A descent's beliefs about every user and item of its ratings, rated or not."""

    def __init__(self, descent: Descent, rank: int) -> None:
        self._descent = descent
        self._rank = rank
        self._scales = descent.layout.scales
        self._sides = descent.users, descent.items
        self._cold_starts = descent.layout.pool.map(Side.cold_start, self._sides)
        # Measuring from an unknown row moves its part into the other side's biases, so these must exist.
        self._origins = np.array(
            [self._cold_starts[n][0] * self._sides[1 - n].free[1 - n] for n in (USER_BIAS, ITEM_BIAS)]
        )
        self._tagged = _placed_by_tags(descent)

    def predictor(self) -> Predictor:
        """Return the offset, the biases and the factors."""
        scales = self._scales
        sides = self._descent.layout.pool.map(self._in_caller_units, (USER_BIAS, ITEM_BIAS))
        offset = scales.units.centre + scales.units.scale * float(self._origins[0] @ self._origins[1])
        if scales.kind != "common":
            offset = float(scales.centres[-1])
            line = int(scales.kind == "item")
            sides[line] = on_own_scales(*sides[line], scales.centres[:-1] - offset, scales.spreads[:-1])
        return Predictor.of(offset, (sides[0][0], sides[1][0]), (sides[0][1], sides[1][1]))

    def uncertainties(self, deviation_factor: float) -> tuple[Doubles, Doubles]:
        """Return the users' and the items' tables, as `VariationalPosterior` describes them."""
        scales = self._scales
        tables = self._uncertainties(USER_BIAS), self._uncertainties(ITEM_BIAS)
        if scales.kind != "common":
            tables[scales.kind == "item"][:, UNIT] = scales.spreads
        tables[0][:, UNIT] *= scales.units.scale * deviation_factor
        return tables

    def posterior(self, deviation_factor: float) -> VariationalPosterior:
        """Return the uncertainties, and what fold-in and warm starts need."""
        users, items = self._sides
        scales, tables = self._scales, self.uncertainties(deviation_factor)
        item_moments = _for_all_ids(items, items.moments, self._cold_starts[1])
        item_moments[self._tagged[0], 0] = self._tagged[1]
        loadings, count_terms = users.features.prior_map(users.coefficients)
        return VariationalPosterior(
            scales_kind=scales.kind,
            centre=scales.units.centre,
            scale=scales.units.scale,
            line_centres=scales.centres,
            line_spreads=scales.spreads,
            user_uncertainties=tables[0],
            item_uncertainties=tables[1],
            origins=self._origins,
            item_moments=item_moments,
            item_precisions=_for_all_ids(items, items.precisions, items.precisions.mean()),
            user_precisions=_for_all_ids(users, users.precisions, users.precisions.mean()),
            user_prior=np.array([users.free, users.prior_precisions]),
            user_loadings=_for_all_ids(items, loadings, 0),
            user_count_terms=count_terms,
            count_range=np.maximum([users.axis.masses.min(), users.axis.masses.max()], 1.0),
        )

    def _in_caller_units(self, number: int) -> tuple[Doubles, Floats]:
        side = self._sides[number]
        biases, factors = np.empty(side.axis.total), np.empty((side.axis.total, self._rank), np.float32)

        def put(ids: Array | slice, means: Array) -> None:
            biases[ids], factors[ids] = in_caller_units(
                means, number, self._origins, self._scales, self._rank
            )

        if len(side.means) < len(biases):
            put(slice(None), self._cold_starts[number][:1].astype(np.float32))
        by_runs(
            lambda run: put(side.axis.numbers[run], side.means[run]),
            len(side.means),
            self._descent.layout.pool,
        )
        if number == ITEM_BIAS:
            put(*self._tagged)
        return biases, factors

    def _uncertainties(self, number: int) -> Doubles:
        side, other = self._sides[number], self._sides[1 - number]
        shares = other.axis.masses / other.axis.masses.sum()
        partners = shares @ np.square(other.means) + shares @ other.variances / 2
        drawn = REPORTED_NOISE_RATINGS[number]
        table = np.ones((side.axis.total + 1, 3))
        noise = (side.errors + drawn) / (side.counts + drawn) / side.precisions
        table[:, NOISE] = noise.mean()
        table[:, SPREAD] = self._cold_starts[number][1] @ partners
        table[side.axis.numbers, NOISE] = noise
        table[side.axis.numbers, SPREAD] = side.variances @ partners
        return table


def in_caller_units(
    means: Array, side: int, origins: Doubles, scales: Scales, rank: int
) -> tuple[Doubles, Floats]:
    """Return the biases and the factors of some users (side 0) or items (side 1)."""
    centred = means - origins[side].astype(means.dtype)
    biases = (centred @ origins[1 - side].astype(means.dtype)).astype(np.float64) * scales.units.scale
    factors = np.zeros((len(means), rank), means.dtype)
    kept = centred[:, FACTORS : FACTORS + rank]
    np.multiply(kept, math.sqrt(scales.units.scale), out=factors[:, : kept.shape[1]])
    return biases, factors


def on_own_scales(biases: Doubles, factors: Floats, centres: Array, spreads: Array) -> tuple[Doubles, Floats]:
    """Give each line its own centre and spread."""
    return centres + spreads * biases, factors * spreads[:, None].astype(factors.dtype)


def _for_all_ids(side: Side, rows: Array, unrated: Array | float) -> Array:
    """Return an entry for each of the ratings' users or items, given those that have cells."""
    if len(rows) == side.axis.total:
        return rows
    whole = np.full((side.axis.total, *rows.shape[1:]), unrated, rows.dtype)
    whole[side.axis.numbers] = rows
    return whole


def _placed_by_tags(descent: Descent) -> tuple[Array, Floats]:
    """Return the unrated items that have tags, and their means by ridge regression on the rated items'.

    The prior's own regression would read an empty pattern as obscurity, where it only means novelty.
    """
    ratings, items = descent.layout.ratings, descent.items
    if ratings.item_table is None or not ratings.item_table.tagged or len(items.means) == items.axis.total:
        return np.empty(0, np.intp), items.means[:0]
    tags = table_of_tags(ratings.item_table, MOST_TAGS)
    unrated = np.flatnonzero((ratings.item_counts == 0) & (tags.sum(axis=1) > 0))
    rated = tags[items.axis.numbers].astype(np.float64)
    # An item will be asked about as often as it is rated, but a few bestsellers must not decide everything.
    weights = np.minimum(items.axis.masses, np.quantile(items.axis.masses, 0.9)).astype(np.float64) + 1e-9
    weights /= weights.mean()
    usual_tags = weights @ rated / len(weights)
    usual_means = weights @ items.means / len(weights)
    weighted = rated.multiply(weights[:, None]).T
    gram = (weighted @ rated).toarray() - len(weights) * np.outer(usual_tags, usual_tags)
    effects = np.linalg.solve(gram + TAG_RIDGE * np.eye(len(gram)), weighted @ (items.means - usual_means))
    return unrated, (usual_means - usual_tags @ effects + tags[unrated] @ effects).astype(np.float32)


def resume(
    descent: Descent, loss: Loss, ratings: Ratings, predictor: Predictor, posterior: VariationalPosterior
) -> None:
    """Give a fresh descent the beliefs of an earlier model of `ratings`, matched by id, on a common scale."""
    now = descent.layout.ratings
    users, items = descent.users, descent.items
    origins = posterior.origins.astype(np.float32)
    user_rows, item_rows = (
        (np.arange(len(ids)) if ids == old_ids else old_ids.numbers(ids))[side.axis.numbers]
        for side, ids, old_ids in ((users, now.users, ratings.users), (items, now.items, ratings.items))
    )
    users.free[:], users.prior_precisions[:] = posterior.user_prior
    items.free[FACTORS:] = users.free[FACTORS:]
    descent.rank = int(users.free[FACTORS:].sum())
    known = (user_rows >= 0).astype(np.float32)
    factors = (
        predictor.user_factors[user_rows, : descent.rank] * (known / math.sqrt(posterior.scale))[:, None]
    )
    active = slice(FACTORS, FACTORS + descent.rank)
    users.means[:] = origins[0]
    users.means[:, active] += factors
    biases = predictor.user_biases[user_rows] * known / posterior.scale - factors @ origins[1, active]
    users.means[:, USER_BIAS] += biases * users.free[USER_BIAS]
    items.moments[:] = posterior.item_moments[item_rows]
    items.means[item_rows < 0] = origins[1]
    for side, rows, old in (
        (users, user_rows, posterior.user_precisions),
        (items, item_rows, posterior.item_precisions),
    ):
        side.precisions[:] = np.where(rows >= 0, old[rows], old.mean())
    items.refit_prior()
    users.recover_variances(items, loss)
