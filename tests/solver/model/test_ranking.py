import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

from rmfnl.solver import InputError
from rmfnl.solver.kernels.arrays import frozen
from rmfnl.solver.model.index import Index
from rmfnl.solver.model.ranking import recommend, similar
from tests.solver.model.models import OBJECTIVE, dense, random_model, rated_by


def names(rows):
    return [row.item for row in rows]


@pytest.mark.parametrize("seed", range(30))
def test_any_mix_of_filters_agrees_with_sorting_the_whole_row(seed):
    random = np.random.default_rng(seed)
    items, rank = random.choice([2, 63, 64, 65, 300]), random.choice([1, 7, 8, 9, 32])
    model = random_model(items=items, rank=rank, seed=seed)
    include = list(random.choice(model.items, items)) if seed % 2 else None
    exclude = list(random.choice(model.items, items // 4)) if seed % 3 else None
    n, least, include_seen = random.choice([1, 10, 1000]), random.choice([0, 6]), seed % 5 == 0
    scores, seen = dict(zip(model.items, dense(model)[3], strict=True)), rated_by(model, 3)
    eligible = [
        item
        for item, count in zip(model.items, model.ratings.item_counts, strict=True)
        if item in (include or model.items) and item not in (exclude or ()) and count >= least
        if include_seen or item not in seen
    ]

    found = recommend(
        model, "u3", n=n, include=include, exclude=exclude, min_ratings=least, include_seen=include_seen
    )

    assert names(found.items) == sorted(eligible, key=scores.get, reverse=True)[:n]
    for row in found.items:
        assert row.prediction == pytest.approx(model.predict("u3", row.item).prediction, abs=1e-12)
    assert (found.known_user, found.personalized, found.unknown_items) == (True, True, [])


@pytest.mark.parametrize("kind", ["even", "long-tailed", "nearly equal", "one factor"])
def test_skipping_blocks_and_rounding_factors_loses_no_winner(kind):
    random = np.random.default_rng(0)
    factors, biases = random.normal(size=(3000, 12)), random.normal(0, 0.5, 3000)
    vectors = random.normal(size=(60, 12))
    if kind == "long-tailed":
        factors *= random.lognormal(0, 1, (3000, 1))
    elif kind == "nearly equal":  # The differences are about a step of rounding.
        factors, biases = factors[0] + factors / 100, np.zeros(3000)
        vectors += 3 * factors[0]
    elif kind == "one factor":  # The items round exactly, so all of the error is the vector's.
        factors, biases = np.eye(12)[random.integers(12, size=3000)], biases / 1e4
        vectors = 1 + vectors / 300
    factors, barred = frozen(factors, np.float32), frozen(np.arange(0, 3000, 7), np.int32)
    index = Index.of(factors, np.ones(3000), biases, np.ones(3000), 1.0)
    for vector in vectors:
        scores = biases + factors.astype(float) @ vector
        scores[barred] = -np.inf
        assert [item for item, _ in index.best(vector, 10, barred)] == np.argsort(-scores)[:10].tolist()


def test_items_are_ranked_before_clipping():
    clipped = recommend(random_model(clip=(1.0, 2.0)), "u1").items
    assert names(clipped) == names(recommend(random_model(), "u1").items)
    assert {row.prediction for row in clipped} == {2.0}


def test_ties_go_to_the_more_rated_item_and_then_the_earlier():
    model = random_model(item_biases=np.full(150, 0.1), item_factors=np.tile(np.arange(5) / 7, (150, 1)))
    expected = [model.items[number] for number in np.argsort(-model.ratings.item_counts, kind="stable")]
    for n in (1, 7, 150):
        assert names(recommend(model, "u1", n=n, include_seen=True).items) == expected[:n]
    assert names(similar(model, expected[0], n=20)) == expected[1:21]


def test_an_empty_allow_list_allows_nothing_and_unknown_ids_change_nothing():
    model = random_model()
    assert recommend(model, "u1", include=[]).items == []
    assert recommend(model, "u1", min_ratings=10**30).items == []
    found = recommend(model, include=["new", "i149", "new"], exclude=["other"], n=10**30)
    assert (names(found.items), found.unknown_items) == (["i149"], ["new"])


def test_a_stranger_gets_the_general_list_and_is_told_so():
    model = random_model()
    found = recommend(model, "stranger")
    assert (found.known_user, found.personalized) == (False, False)
    assert names(found.items) == [model.items[number] for number in np.argsort(-model.item_biases)[:10]]
    assert found.items[0].prediction == model.predict("stranger", found.items[0].item).prediction
    assert recommend(model, ratings=[("new", 5)]) == replace(found, unknown_items=["new"])


def test_without_biases_the_general_list_is_the_average_users():
    objective = replace(OBJECTIVE, biases=False)
    model = random_model(objective=objective, user_biases=np.zeros(20), item_biases=np.zeros(150))
    best = np.argsort(-dense(model).mean(axis=0))[:10]
    assert names(recommend(model).items) == [model.items[number] for number in best]


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_the_ratings_unit_and_origin_do_not_change_the_order(unit):
    model = random_model()
    biases = {name: unit * getattr(model, name) for name in ("user_biases", "item_biases")}
    factors = {name: unit**0.5 * getattr(model, name) for name in ("user_factors", "item_factors")}
    scaled = replace(model, offset=1e9 * unit, **biases, **factors)
    assert names(recommend(scaled, "u2").items) == names(recommend(model, "u2").items)
    assert names(similar(scaled, "i2")) == names(similar(model, "i2"))


@pytest.mark.parametrize(("n", "least"), [(5, 0), (5, 8), (1000, 0)])
def test_similar_items_are_the_others_by_cosine(n, least):
    model = random_model(rank=11)
    directions = model.item_factors / np.linalg.norm(model.item_factors, axis=1, keepdims=True)
    cosines = directions @ directions[7]
    order = [
        other for other in np.argsort(-cosines) if other != 7 and model.ratings.item_counts[other] >= least
    ]
    found = similar(model, "i7", n=n, min_ratings=least)
    assert names(found) == [model.items[other] for other in order[:n]]
    assert [row.similarity for row in found] == pytest.approx(cosines[order[:n]], abs=1e-6)


def test_a_model_of_zeros_still_fills_its_lists():
    model = random_model(item_factors=np.zeros((150, 5)), item_biases=np.zeros(150))
    assert [row.similarity for row in similar(model, "i0", n=3)] == [0, 0, 0]
    assert len(recommend(model, "u0").items) == 10


def test_bad_questions_are_refused_by_name():
    with pytest.raises(InputError, match="does not know item 'new'"):
        similar(random_model(), "new")
    with pytest.raises(InputError, match="n must be at least 1"):
        recommend(random_model(), n=0)


def test_searching_a_model_does_not_keep_it_alive():
    model = random_model()
    recommend(model, "u0")
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None
