"""A generated film site with titles, genres, dates and one hired campaign."""

from itertools import product

import numpy as np

GENRES = ["Comedy", "Crime", "Documentary", "Drama", "Horror", "Romance", "Sci-Fi", "Western"]
FIRST_WORDS = """Amber Broken Burning Crimson Distant Endless Frozen Glass Golden Hidden Hollow Iron Last
    Little Midnight Northern Paper Quiet Silver Wild"""
LAST_WORDS = """Avenue Bridge Canyon Comet Echo Frontier Garden Harbour Island Kingdom Lantern Machine Mirror
    Orchard River Signal Station Summer Tide Voyage"""
TITLES = [" ".join(words) for words in product(FIRST_WORDS.split(), LAST_WORDS.split())]
OPENING = 1_735_689_600
DAY = 86_400
TARGETS = 6


def cinema(users=2000, films=400, *, hired=40, seed=0):
    """A submission's `ratings` and `items`. People choose films of their own genres, and popular ones."""
    random = np.random.default_rng(seed)
    genres = random.integers(len(GENRES), size=films)
    tastes = random.normal(size=(users, len(GENRES)))[:, genres]
    merit, fame = random.normal(0, 0.5, films), -0.8 * np.log(np.arange(films) + 10)
    stars = 3 + merit + 0.5 * tastes + random.normal(0, 0.3, (users, 1)) + random.normal(0, 0.5, tastes.shape)
    stars = stars.round().clip(1, 5)
    choices = np.argsort(-(fame + 1.2 * tastes + random.gumbel(size=tastes.shape)))
    ratings = [
        [f"member-{user}", f"f{film}", stars[user, film], OPENING + int(random.integers(600 * DAY))]
        for user in range(users)
        for film in choices[user, : random.integers(films // 30, films // 6)]
    ]
    targets = films // 2 + np.argsort(merit[films // 2 :])[:TARGETS]
    for account in range(users, users + hired):
        cover = random.choice(np.setdiff1d(np.arange(films), targets), films // 20, replace=False)
        given = {film: round(3 + merit[film]) for film in cover} | dict.fromkeys(targets, 5)
        time = OPENING + 500 * DAY + int(random.integers(3 * DAY))
        ratings += [[f"member-{account}", f"f{film}", rating, time] for film, rating in given.items()]
    titles = random.permutation(TITLES)
    items = [
        {"item": f"f{film}", "title": titles[film], "tags": [GENRES[genres[film]]]} for film in range(films)
    ]
    return {"ratings": ratings, "items": items}
