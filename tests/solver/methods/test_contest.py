"""Which models a job tries, and what it clips to."""

import numpy as np
import pytest

from benchmarks.datasets import columns
from rmfnl.solver import Ratings, Settings, fit
from rmfnl.solver.data.bounds import Bounds, choose_clip
from rmfnl.solver.methods.contest import hold_contest
from rmfnl.solver.methods.contestant import Tuned
from rmfnl.solver.methods.default import MODELS, possible_models
from rmfnl.solver.methods.tuning.judging import is_clearly_better
from rmfnl.solver.objective.stage import Stage
from rmfnl.solver.packing import pack, unpack_model
from tests.harness import SMALL
from tests.solver.ratings import stars

ALONE = {"relevance": False, "campaigns": "off"}
RANDOM = np.random.default_rng(0)
NORMAL = RANDOM.normal(size=(200, 4))


def ratings_of(table):
    return Ratings.from_columns(*np.indices(table.shape).reshape(2, -1), table.ravel())


def test_stars_are_spared_the_other_models():
    for rows in (columns(stars(count=10_000)), zip(*SMALL, strict=True)):
        assert possible_models(Settings(), Ratings.from_columns(*rows)) == ["variational"]


@pytest.mark.parametrize(
    ("settings", "model"),
    [
        ({"model": "penalized"}, "penalized"),
        ({"scales": "common"}, "variational"),
        ({"loss": "geman"}, "variational"),
        ({"model": "variational", "theta": 2}, "penalized"),
    ],
    ids=str,
)
def test_settings_select_a_model(settings, model):
    assert possible_models(Settings(**settings), ratings_of(NORMAL)) == [model]


def off_by(error, **settings):
    """A contestant whose every prediction has this error."""

    def tune(ratings, given, folds, stage):
        return Tuned(Settings(**settings), [fold.random.values + error for fold in folds], None)

    return MODELS["covariance"]._replace(tune=tune)


@pytest.mark.parametrize(
    ("errors", "ordered", "has_empty_row", "winner"),
    [
        ((0.5, 0.4), True, False, 1),
        ((0.4, 0.5), False, False, 0),
        ((0.5, 0.5), False, False, 0),
        ((0, 0), False, False, 1),
        ((0.5, 0.4), True, True, 0),
    ],
    ids=["better", "worse", "a tie", "both exact", "only order fills an empty row"],
)
def test_a_later_model_wins_only_for_a_reason(errors, ordered, has_empty_row, winner):
    ratings = ratings_of(NORMAL)
    ratings = ratings.select(ratings.user_numbers() >= has_empty_row)
    contestants = [off_by(errors[0], seed=0, ordered=ordered), off_by(errors[1], seed=1)]
    assert hold_contest(contestants, ratings, Settings(), Stage()).tuned.settings.seed == winner


def test_outliers_among_the_held_out_cells_do_not_decide_and_a_tie_is_no_win():
    errors = RANDOM.normal(size=(2, 2000))
    good, misled = errors[0] * 0.5, errors[1].copy()
    good[:20], misled[:20] = 1000, 900
    assert np.mean(misled**2) < np.mean(good**2)
    assert is_clearly_better(good, misled)
    assert not is_clearly_better(errors[0] * 0.999, RANDOM.permutation(errors[0]))


@pytest.mark.parametrize(
    ("table", "clip"),
    [
        (NORMAL, False),
        (NORMAL.clip(-2, 2).round() / 2, True),
        ((20 * np.exp(NORMAL)).round(), True),
        (NORMAL.clip(-1, 9), True),
        (np.exp(NORMAL), "item"),
    ],
    ids=["measurements", "half stars", "counts", "saturated", "positive"],
)
def test_only_values_that_look_bounded_are_clipped(table, clip):
    assert choose_clip(ratings_of(table), own_scales=False) == clip


def test_each_column_gets_the_bounds_that_it_shows():
    table = np.c_[NORMAL[:, 0], NORMAL[:, 1] > 1, np.exp(NORMAL[:, 2]), NORMAL[:, 3].clip(max=1)]
    ends = [
        Bounds.of("item", ratings_of(table)).apply(np.full(5, far), np.array([0, 1, 2, 3, -1]))
        for far in (-99.0, 99.0)
    ]
    assert np.array_equal(ends, [[-99, 0, table[:, 2].min() / 2, -99, -99], [99, 1, 99, 1, 99]])


def test_a_stored_model_keeps_its_columns_bounds():
    table = np.c_[1000 * NORMAL[:, 0], NORMAL[:, 0] > 0]
    model = unpack_model(*pack(fit(ratings_of(table), Settings(scales="item", **ALONE)).model))
    pairs = np.arange(200), np.ones(200, int)
    assert model.predictor.predict(*pairs).max() > 1 == model.predict_numbers(*pairs).max()
    assert max(model.predict(user, 1).prediction for user in range(200)) == 1


@pytest.mark.parametrize(("count", "afresh"), [(5000, False), (3000, True)])
def test_a_warm_start_begins_afresh_once_the_ratings_have_grown_by_half(count, afresh):
    table = stars(users=200, items=100, count=6000)
    earlier = fit(Ratings.from_columns(*columns(table[:count])), Settings(**ALONE)).model
    warm = fit(Ratings.from_columns(*columns(table)), warm_start=earlier)
    assert ("start" in {point.stage for point in warm.trace}) == afresh
