"""The time that a question to a model takes in process, on one thread, beside plain NumPy.

    python -m benchmarks.queries [--ratings 100000000]

The model is random, with 10,000 items, rank 32 and 200 ratings a user. It takes about 24 bytes a rating.
"""

import argparse
import statistics
import timeit
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from rmfnl.solver import Ids, Model, Ratings, Settings
from rmfnl.solver.kernels.sparse import CompressedRows
from rmfnl.solver.model.outliers import outliers
from rmfnl.solver.model.people import audience, similar_users
from rmfnl.solver.model.ranking import recommend, similar
from rmfnl.solver.objective.losses import Loss
from rmfnl.solver.objective.objective import Objective
from rmfnl.solver.relevance.liking import Scale
from rmfnl.solver.relevance.links import MOST_LINKS
from rmfnl.solver.relevance.relevance import Relevance, prior_of

ITEMS, RANK, PER_USER = 10_000, 32, 200


def random_model(users: int) -> Model:
    random, size, stretch = np.random.default_rng(0), users * PER_USER, ITEMS // PER_USER
    items = random.integers(stretch, size=(users, PER_USER), dtype=np.int32)
    items += np.arange(0, ITEMS, stretch, dtype=np.int32)
    ids = Ids(map(str, range(users))), Ids(map(str, range(ITEMS)))
    ratings = Ratings(*ids, np.arange(0, size + 1, PER_USER), items.ravel(), random.normal(3, 1, size))
    return Model(
        ratings=ratings,
        relevance=random_relevance(ratings, random),
        weights=random.random(size, np.float32),
        objective=Objective(Loss("lsp", 2.0, smoothing=1.2), 1.8, 0.3, True, 2.6),
        settings=Settings(),
        offset=3.0,
        clip=(1.0, 5.0),
        user_biases=random.normal(0, 0.3, users),
        item_biases=random.normal(0, 0.3, ITEMS),
        user_factors=random.normal(0, 0.3, (users, RANK)),
        item_factors=random.normal(0, 0.3, (ITEMS, RANK)),
    )


def random_relevance(ratings: Ratings, random: np.random.Generator) -> Relevance:
    """Every item has as many links as a fit may give it."""
    histories = CompressedRows.of(ratings.starts, ratings.item_numbers, np.ones(len(ratings), np.float32))
    size = ITEMS * MOST_LINKS
    links = CompressedRows.of(
        np.arange(0, size + 1, MOST_LINKS), random.integers(ITEMS, size=size), random.random(size) ** 4
    )
    prior = prior_of(np.sqrt(ratings.item_counts), 0.01)
    return Relevance(histories, links, prior, prior, Scale.of(ratings), steepness=1.5, emphasis=0.1)


def numpy_top_ten(model: Model) -> list[tuple[str, float]]:
    scores = model.item_factors @ model.user_factors[0] + model.item_biases
    scores[model.ratings.item_numbers[:PER_USER]] = -np.inf
    best = np.argpartition(scores, -10)[-10:]
    return [(model.items[item], scores[item]) for item in best[np.argsort(-scores[best])]]


def median_milliseconds(function: Callable[[], object]) -> float:
    function()
    repeats = int(np.clip(1 / timeit.timeit(function, number=1), 3, 5000))
    return 1000 * statistics.median(timeit.repeat(function, number=1, repeat=repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--ratings", type=int, default=100_000_000)
    model = random_model(parser.parse_args().ratings // PER_USER)
    fresh = [(item, 1 + item % 5) for item in range(20)]
    questions = {
        "Top 10": lambda: recommend(model, "0"),
        "Top 10, NumPy": lambda: numpy_top_ten(model),
        "Top 10 for a new user with 20 ratings": lambda: recommend(model, ratings=fresh),
        "10 similar items": lambda: similar(model, "0"),
        "Top 10 by relevance": lambda: recommend(model, "0", by="relevance"),
        "Top 10 by relevance, with reasons": lambda: recommend(model, "0", by="relevance", explain=True),
        "10 similar items by relevance": lambda: similar(model, "0", by="relevance"),
        "10 similar users by relevance": lambda: similar_users(model, "0", by="relevance"),
        "An audience of 10": lambda: audience(model, "0"),
        "100 outliers by rating": lambda: outliers(model),
        "100 lowest weights, NumPy": lambda: np.argpartition(model.weights, 100),
        "100 outliers by user": lambda: outliers(model, by="user"),
        "100 outliers by item": lambda: outliers(model, by="item"),
    }
    print("| Question | Median, ms |\n|---|--:|")
    with threadpool_limits(1):
        for name, question in questions.items():
            print(f"| {name} | {median_milliseconds(question):.3g} |", flush=True)


if __name__ == "__main__":
    main()
