"""A model's score beside its baselines, and the warning when it loses."""

import numpy as np
import pytest

from rmfnl.solver import Ratings
from rmfnl.solver.data.bounds import Bounds
from rmfnl.solver.model.quality import Baselines, Quality, measure, warnings_about
from rmfnl.solver.objective.trial import Split


def test_held_out_ratings_count_by_their_weights():
    ratings = Ratings.from_columns("aabb", "xyxy", [3, 4, 13, 3], weights=[1, 3, 1, 1])
    held = np.array([False, True, True, False])
    split = Split(ratings.select(~held), ratings.select(held), ratings.select(held), 1.0)
    quality = measure([split], [np.full(2, 3.0)], Bounds())
    assert quality.mae == pytest.approx((3 * 1 + 10) / 4)
    assert quality.rmse == pytest.approx(np.sqrt((3 * 1 + 100) / 4))
    assert quality.baselines.constant_rmse == pytest.approx(quality.rmse)


@pytest.mark.parametrize(
    ("constant", "biases", "named"), [(1.1, 0.9, "user and item averages"), (0.9, 1.1, "the mean rating")]
)
def test_losing_to_either_baseline_gets_a_warning(constant, biases, named):
    def warnings(rmse):
        return warnings_about(
            Quality(100, rmse, rmse, Baselines(constant, biases)), damaged=False, graded=True
        )

    assert f"worse than {named} (RMSE 1 against 0.9)" in warnings(1.0)[0]
    assert warnings(0.9) == []


def test_the_baseline_of_biases_is_three_rounds_of_shrunken_means():
    random = np.random.default_rng(0)
    weights = random.choice([0, 0.5, 2], (20, 15))
    values = random.normal(3, 1, (20, 1)) + random.normal(size=15) + random.normal(size=(20, 15))
    ratings = Ratings.from_columns(*np.divmod(np.arange(300), 15), values.ravel(), weights=weights.ravel())
    mean = np.average(values, weights=weights)
    items = (weights * (values - mean)).sum(0) / (weights.sum(0) + 4)
    users = ((weights * (values - mean - items)).sum(1) / (weights.sum(1) + 4))[:, None]
    items = (weights * (values - mean - users)).sum(0) / (weights.sum(0) + 4)
    expected = np.sqrt(np.average((values - mean - users - items) ** 2, weights=weights))
    quality = measure([Split(ratings, ratings, ratings, 1.0)], [values.ravel()], Bounds())
    assert quality.baselines.biases_rmse == pytest.approx(expected)
