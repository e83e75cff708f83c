"""Nie, Huang and Ding (2012), Low-Rank Matrix Recovery via Efficient Schatten p-Norm Minimization."""

from pathlib import Path

import numpy as np

from benchmarks.reproduction.experiment import Experiment, Figures, cells_of, trial
from benchmarks.reproduction.rmfnl import read

FORMS = {"exact": 0, "noisy": 1}
JESTER_USERS = 1500


def binary(_: Path, seed: int) -> Figures:
    """Figure 1: half the cells of BBᵀ, for a binary 100 × 20 matrix B."""
    random = np.random.default_rng(seed)
    basis = random.integers(2, size=(100, 20))
    train, test = np.split(random.permutation(cells_of(basis @ basis.T)), 2)
    for p in (1, 0.9, 0.8, 0.5, 0.1):
        for form, penalty in FORMS.items():
            fitted = trial(train, method="schatten", p=p, regularization=penalty)
            model = fitted.fit.model
            strengths = np.linalg.svd(model.user_factors @ model.item_factors.T, compute_uv=False)
            yield f"p = {p}", f"Error, {form}", fitted.mae(test) / np.ptp(basis @ basis.T)
            yield f"p = {p}", f"Share past rank 20, {form}", strengths[20:].sum() / strengths.sum()


def jester(data: Path, seed: int) -> Figures:
    """Figure 2: mean absolute error over the scale's range, with half the ratings held out."""
    random, table = np.random.default_rng(seed), read(data, "jester")
    train, test = np.array_split(random.permutation(table), 2)
    users = random.choice(np.unique(table[:, 0]), JESTER_USERS, replace=False)
    some_train, some_test = (part[np.isin(part[:, 0], users)] for part in (train, test))
    for p in (2, 1.5, 1, 0.8, 0.5, 0.1):
        fitted = trial(some_train, method="schatten", p=p, regularization=0)
        yield f"p = {p}", f"{JESTER_USERS:,} users, exact", fitted.mae(some_test) / 20
        if p > 0.5 or seed == 0:  # These are slow, and with so many ratings the seed hardly matters.
            fitted = trial(train, method="schatten", p=p, regularization=1)
            yield f"p = {p}", "All users, noisy", fitted.mae(test) / 20
            yield f"p = {p}", "Seconds", fitted.seconds
    if seed == 0:
        fitted = trial(train, relevance=False)
        yield "rmfnl, no settings", "All users, noisy", fitted.mae(test) / 20
        yield "rmfnl, no settings", "Seconds", fitted.seconds


EXPERIMENTS = {"binary": Experiment(binary), "jester": Experiment(jester)}
