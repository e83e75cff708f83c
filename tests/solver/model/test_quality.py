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
