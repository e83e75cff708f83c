"""How good a model is, measured on ratings that a trial fit did not see."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Baselines:
    """The same measures for the best constant, for user and item biases alone, and for bestsellers."""

    constant_rmse: float
    biases_rmse: float
    popular_ndcg: float | None = None


@dataclass(frozen=True)
class Quality:
    """Errors over `count` held-out ratings, and the NDCG@10 of lists by relevance."""

    count: int
    rmse: float
    mae: float
    baselines: Baselines
    ndcg: float | None = None
