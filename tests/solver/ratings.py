"""Generated ratings whose truth is known."""

import numpy as np


def stars(seed=0, users=500, items=200, count=30_000):
    """Whole stars from biases, a fading spectrum and noise."""
    random = np.random.default_rng(seed)
    taste = random.normal(size=(users, 12)) * 0.5 / np.arange(1, 13) @ random.normal(size=(12, items))
    matrix = 3.5 + taste + random.normal(0, 0.4, (users, 1)) + random.normal(0, 0.4, items)
    cells = np.divmod(random.permutation(matrix.size)[:count], items)
    return np.c_[*cells, (matrix[cells] + random.normal(0, 0.6, count)).round().clip(1, 5)]
