"""What can be told about a fit before it runs."""

from solver.campaigns import search as campaigns
from solver.data.ratings import Ratings
from solver.errors import InputError
from solver.kernels.arrays import LANES
from solver.methods import default
from solver.methods.papers import factorization, projection, schatten
from solver.methods.registry import method_for
from solver.methods.tuning.search import HIGHEST_RANK, USUAL_RANK
from solver.relevance import training as relevance
from solver.settings import MAX_RANK, Settings
from solver.settings.campaigns import CampaignSettings
from solver.settings.relevance import RelevanceSettings
from solver.variational.features import PATTERN_VECTORS
from solver.variational.side import belief_width

BASE_BYTES = 300 * 2**20
_BYTES_PER_RATING = 56
_INNER_BYTES_PER_RATING = 72
# Beyond it, squares of ratings leave the range of float32.
_RAW_RANGE = 1e12
_BYTES_PER_ID = 300
_FACTOR_COPIES = 6
# Three trials are alive at once, each with two sets of means and variances, and one is being exported.
_BELIEF_COPIES = 17
# Times and weights are held as submitted, after campaigns are discounted, and in the trial's split.
_EXTRA_COPIES = 3


def review(settings: Settings, ratings: Ratings, *, warm_start: bool = False) -> list[str]:
    """Refuse settings that do not apply, and return warnings about those that will be changed."""
    given = settings.given().keys() | ({"warm_start"} if warm_start else set())
    given -= {*CampaignSettings.model_fields, *RelevanceSettings.model_fields}  # Every method takes these.
    if unusable := sorted(given - method_for(settings).settings):
        raise InputError(f"The setting {unusable[0]} does not apply to method {settings.method or 'rmfnl'}.")
    warnings = _review_objective(settings, ratings)
    if settings.method == "robust-nmf" and settings.nonnegative is False:
        raise InputError("The setting nonnegative cannot be false for method robust-nmf; use rmf-lmmm.")
    if settings.method == "schatten" and highest_rank(ratings) > schatten.MAX_SIDE:
        raise InputError(
            f"Method schatten takes at most {schatten.MAX_SIDE:,} ids on the shorter side, "
            f"and there are {len(ratings.users):,} users and {len(ratings.items):,} items."
        )
    if settings.method not in (None, "rmfnl") and not settings.standardize:
        _review_raw_values(settings, ratings)
    if settings.init == "projection":
        _review_projection(settings, ratings)
    if settings.rank and settings.rank > (most := highest_rank(ratings)):
        shape = f"{len(ratings.users)} users and {len(ratings.items)} items"
        warnings.append(
            f"The rank was lowered from {settings.rank} to {most}, the most that {shape} can hold."
        )
    return warnings


def _review_objective(settings: Settings, ratings: Ratings) -> list[str]:
    """Catch what only the variational objective can do, beside a choice of another."""
    published = settings.method not in (None, "rmfnl")
    penalizing = default.penalizing_setting(settings)
    if not (published or penalizing):
        if settings.loss == "scad" and (settings.relative_theta or 3) <= 2:
            raise InputError("The setting relative_theta must be above 2 for the scad loss.")
        return []
    cause = f"method {settings.method}" if published else f"the setting {penalizing}"
    if ratings.weights is not None:
        raise InputError(f"Weights cannot be used with {cause}; leave out either.")
    unused = [name for name in default.VARIATIONAL_ONLY if name in settings.given()]
    return [f"With {cause} the fit is not variational, and ignores {', '.join(unused)}."] if unused else []


def _review_raw_values(settings: Settings, ratings: Ratings) -> None:
    largest = max(float(ratings.values.max()), -float(ratings.values.min()))
    if largest and not 1 / _RAW_RANGE <= largest <= _RAW_RANGE:
        raise InputError(
            f"Method {settings.method} cannot fit raw ratings whose largest size is {largest:.3g}; "
            "set standardize to true."
        )


def _review_projection(settings: Settings, ratings: Ratings) -> None:
    if (method := settings.method or "rmfnl") in ("rmfnl", "robust-nmf"):
        raise InputError(f"The setting init=projection does not apply to method {method}; use rmfnl-paper.")
    if settings.nonnegative or settings.sparsity:
        raise InputError("The setting init=projection cannot be combined with nonnegative or sparsity.")
    unknowns = projection.unknowns(highest_rank(ratings), settings.rank or factorization.RANK)
    if unknowns > projection.MOST_UNKNOWNS:
        raise InputError(
            f"The setting init=projection takes at most {projection.MOST_UNKNOWNS:,} unknowns, and the "
            f"shorter side times (rank + {projection.SPARE_RANK}) is {unknowns:,}."
        )


def highest_rank(ratings: Ratings) -> int:
    """Return the most factors that the matrix can hold."""
    return min(len(ratings.users), len(ratings.items))


def estimate_memory(settings: Settings, ratings: Ratings) -> int:
    """Return an upper estimate of a worker's peak memory for this fit, in bytes."""
    ids = len(ratings.users) + len(ratings.items)
    extras = sum(column.itemsize for column in (ratings.times, ratings.weights) if column is not None)
    per_rating = _BYTES_PER_RATING + _EXTRA_COPIES * extras
    shared = per_rating * len(ratings) + ids * (_BYTES_PER_ID + _belief_bytes(settings, ratings))
    by_default = settings.method in (None, "rmfnl")
    searches = (settings.campaigns or ("discount" if by_default else "off")) != "off"
    lists = by_default if settings.relevance is None else settings.relevance
    stages = searches * campaigns.memory_needed(ratings), lists * relevance.memory_needed(ratings, settings)
    return BASE_BYTES + shared + _method_memory(settings, ratings) + max(stages)


def _belief_bytes(settings: Settings, ratings: Ratings) -> int:
    """What each user and item takes in factors."""
    if settings.method not in (None, "rmfnl") or default.fixes_penalties(settings):
        return 4 * _FACTOR_COPIES * (min(settings.rank or 64, highest_rank(ratings)) + LANES)
    # The search only doubles the rank for rows that have the ratings to support it.
    supported = len(ratings) // (len(ratings.users) + len(ratings.items))
    rank = settings.rank or min(max(2 * supported, USUAL_RANK), HIGHEST_RANK)
    return 4 * (_BELIEF_COPIES * belief_width(rank) + 2 * PATTERN_VECTORS)


def _method_memory(settings: Settings, ratings: Ratings) -> int:
    """What the methods and inner solvers need beyond the default ones."""
    shorter, longer = sorted((len(ratings.users), len(ratings.items)))
    if settings.method == "schatten":
        # The completed matrix, a few sets of factors, and square matrices for K and its eigenvectors.
        return longer * (8 * shorter + 16 * min(shorter, settings.rank or MAX_RANK)) + 120 * shorter**2
    unknowns = projection.unknowns(shorter, rank := settings.rank or factorization.RANK)
    dense = 32 * unknowns**2 + 32 * rank * len(ratings) if settings.init == "projection" else 0
    plain = (
        settings.method in (None, "rmfnl")
        and settings.inner_solver in (None, "coordinate")
        and settings.smoothing != 0
    )
    return dense + (0 if plain else _INNER_BYTES_PER_RATING * len(ratings))
