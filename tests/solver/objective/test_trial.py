import numpy as np
import pytest

from rmfnl.solver import Ratings
from rmfnl.solver.objective.trial import Split, tried_share
from tests.solver.methods.test_memory import of_size


def held_out(users, items, seed=0):
    held = Split.of(Ratings.from_columns(users, items, np.ones(len(users))), seed).random
    return {
        (held.users[u], held.items[i]) for u, i in zip(held.user_numbers(), held.item_numbers, strict=True)
    }


def test_the_held_out_part_is_even_follows_the_seed_and_survives_more_ratings():
    users, items = np.divmod(np.arange(20_000), 100)
    held = held_out(users, items)
    assert len(held) == 2000
    # Each of a user's 100 cells is held with a chance of 0.1, so their number has a variance of 9.
    assert 6 < np.bincount([int(user) for user, _ in held]).var() < 12
    assert len(held & held_out(users, items, seed=1)) < 300
    assert len(held & held_out(users[:-300], items[:-300])) > 1900


@pytest.mark.parametrize(
    ("items", "count", "tried"),
    [(1000, 10**6, 10**6), (1000, 10**8, 2 * 10**6), (20_000, 10**8, 6 * 10**6), (10**6, 10**8, 2 * 10**7)],
)
def test_a_large_uploads_sample_follows_its_number_of_items(items, count, tried):
    assert tried_share(of_size(1000, items, count)) == pytest.approx(tried / count)
