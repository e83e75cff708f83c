"""A fit's peak memory, told from the numbers of ratings, users and items.

The stages run one after another, so the peak is what is held throughout plus what the largest stage needs.
Whatever a search may choose counts at its most costly.
"""

from rmfnl.solver.campaigns import search as campaigns
from rmfnl.solver.data.ratings import Ratings
from rmfnl.solver.kernels.arrays import LANES
from rmfnl.solver.methods import covariance, default
from rmfnl.solver.methods.contest import MOST_CONTEST_FOLDS
from rmfnl.solver.methods.papers import factorization, projection
from rmfnl.solver.methods.registry import name_of
from rmfnl.solver.methods.tuning import ranks
from rmfnl.solver.methods.tuning.penalties import is_greedy, selecting_setting
from rmfnl.solver.methods.tuning.search import HIGHEST_RANK, USUAL_RANK
from rmfnl.solver.objective.trial import ENOUGH_HELD_OUT, tried_share
from rmfnl.solver.relevance import training as relevance
from rmfnl.solver.settings import MAX_RANK, Settings
from rmfnl.solver.variational.features import COMMONEST_TAGS, PATTERN_VECTORS
from rmfnl.solver.variational.side import belief_width

# An idle worker with its kernels loaded.
BASE_BYTES = 300 * 2**20
# The text of an id, its place in the look-up table, and its counts.
_ID_BYTES = 300
# The allocator keeps freed arrays of up to 32 MiB, and the next stage can reuse only some of them.
_RETAINED_BYTES = 24
_MOST_RETAINED = 2**28
# The figures below are measured peaks, which vary a little with the pattern of cells.
_HEADROOM = 1.1

# Bytes a rating. A layout is a column and a value, by user and by item.
_LAYOUT_BYTES = 16
_VARIATIONAL_BYTES = _LAYOUT_BYTES + 12
_PENALIZED_BYTES = _LAYOUT_BYTES + 28
_GROWTH_BYTES, _GROWTH_PASSING_BYTES = _LAYOUT_BYTES + 48, 48
_INNER_SOLVER_BYTES = 12

# Arrays as wide as a belief, for each user and item. A search has three trials alive at once.
_SEARCH_COPIES = 8
_VARIATIONAL_COPIES = 6
_PENALIZED_COPIES = 6
_INNER_SOLVER_COPIES = 11
_GROWTH_COPIES = 6
# The features, and the vectors from which they are made.
_PATTERN_BYTES, _TAG_BYTES = 9 * PATTERN_VECTORS, 12 * COMMONEST_TAGS


def peak_of_fit(settings: Settings, ratings: Ratings) -> int:
    """Return an upper estimate of the bytes that a fit needs, those of its ratings included."""
    if name_of(settings) == "rmfnl":
        settings = settings.filled(campaigns="discount", relevance=True)
    held = _stored_bytes(ratings) + _ID_BYTES * _ids(ratings)
    retained = min(_RETAINED_BYTES * len(ratings), _MOST_RETAINED)
    spam = 0 if settings.campaigns in (None, "off") else campaigns.memory_needed(ratings)
    # The ratings that are not discounted are a copy, and the others get a mark and a weight.
    kept = _stored_bytes(ratings) + 5 * len(ratings) if settings.campaigns == "discount" else 0
    lists = relevance.memory_needed(ratings, settings) if settings.relevance else 0
    trial = tried_share(ratings) * _stored_bytes(ratings) + _predictor_bytes(settings, ratings)
    # About a quarter of what relevance needs ends in the model, and so stays through the last stage.
    solve = max(_solve(settings, ratings), _growth(settings, ratings))
    search = _search(settings, ratings)
    if name_of(settings) == "rmfnl" and "covariance" in default.possible_models(settings, ratings):
        table = covariance.peak_bytes(ratings)
        search, solve = search + table, max(solve, table)
    later = max(search, trial + lists, solve + lists / 4)
    return int(held + max(spam, kept + _HEADROOM * later + retained))


def _ids(ratings: Ratings) -> int:
    return len(ratings.users) + len(ratings.items)


def _stored_bytes(ratings: Ratings) -> int:
    columns = ratings.item_numbers, ratings.values, ratings.times, ratings.weights
    return sum(column.nbytes for column in columns if column is not None)


def _highest_chosen_rank(settings: Settings, ratings: Ratings) -> int:
    """A search doubles the rank only while the average row has more ratings than there are factors."""
    if settings.rank is not None:
        return settings.rank
    return min(max(2 * len(ratings) // _ids(ratings), USUAL_RANK), HIGHEST_RANK)


def _belief_bytes(copies: int, settings: Settings, ratings: Ratings) -> int:
    features = _PATTERN_BYTES + (_TAG_BYTES if ratings.item_table else 0)
    return 4 * copies * belief_width(_highest_chosen_rank(settings, ratings)) + features


def _predictor_bytes(settings: Settings, ratings: Ratings) -> int:
    return 4 * _ids(ratings) * belief_width(_highest_chosen_rank(settings, ratings))


def _search(settings: Settings, ratings: Ratings) -> float:
    if name_of(settings) != "rmfnl" or default.fixes_penalties(settings):
        return 0
    share = tried_share(ratings)
    cells = share * (2 * _stored_bytes(ratings) + 2 * _VARIATIONAL_BYTES * len(ratings))
    tried = (share * len(ratings.users) + len(ratings.items)) * _belief_bytes(
        _SEARCH_COPIES, settings, ratings
    )
    # A trial's predictions are for all the users, and the penalised objective's cells wait beside it.
    exported = 2 * _predictor_bytes(settings, ratings) if share < 1 else 0
    waiting = _LAYOUT_BYTES * len(ratings) if selecting_setting(settings) else 0
    return _folds(ratings) * (cells + tried) + exported + waiting


def _growth(settings: Settings, ratings: Ratings) -> float:
    """The penalised model's greedy start, on the folds or on all the ratings."""
    if name_of(settings) != "rmfnl" or not is_greedy(settings):
        return 0
    if "penalized" not in default.possible_models(settings, ratings):
        return 0
    rank = settings.rank or ranks.highest_rank(ratings)
    each = (
        2 * _stored_bytes(ratings)
        + _GROWTH_BYTES * len(ratings)
        + 8 * _GROWTH_COPIES * _ids(ratings) * (rank + 2)
    )
    return _folds(ratings) * each + _GROWTH_PASSING_BYTES * len(ratings)


def _folds(ratings: Ratings) -> int:
    return min(1 + 10 * ENOUGH_HELD_OUT // max(len(ratings), 1), MOST_CONTEST_FOLDS)


def _solve(settings: Settings, ratings: Ratings) -> int:
    if name_of(settings) == "rmfnl" and not selecting_setting(settings):
        weights = 0 if ratings.weights is None else 4 * ratings.weights.nbytes
        beliefs = _ids(ratings) * _belief_bytes(_VARIATIONAL_COPIES, settings, ratings)
        return _VARIATIONAL_BYTES * len(ratings) + weights + min(settings.restarts or 1, 2) * beliefs
    rank = min(_highest_chosen_rank(settings, ratings), len(ratings.users), len(ratings.items))
    factors = _ids(ratings) * 4 * _PENALIZED_COPIES * (rank + LANES)
    return _PENALIZED_BYTES * len(ratings) + factors + _beyond_alternation(settings, ratings)


def _beyond_alternation(settings: Settings, ratings: Ratings) -> int:
    """What the published methods and the inner solvers add to a smoothed, penalised fit."""
    shorter, longer = sorted((len(ratings.users), len(ratings.items)))
    if settings.method == "schatten":
        # The completed matrix, a few sets of factors, and square matrices for K and its eigenvectors.
        return longer * (8 * shorter + 16 * min(shorter, settings.rank or MAX_RANK)) + 120 * shorter**2
    rank = settings.rank or factorization.RANK
    dense = 32 * projection.unknowns(shorter, rank) ** 2 + 32 * rank * len(ratings)
    plain = (
        name_of(settings) == "rmfnl"
        and settings.inner_solver in (None, "coordinate")
        and settings.smoothing != 0
    )
    inner = _INNER_SOLVER_BYTES * len(ratings) + 4 * _INNER_SOLVER_COPIES * (rank + LANES) * _ids(ratings)
    return (dense if settings.init == "projection" else 0) + (0 if plain else inner)
