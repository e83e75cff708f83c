"""Loading the kernels that answer questions about a model, so that no caller waits for the compiler."""

import numpy as np

from solver.data.ratings import Ratings
from solver.model.model import Model
from solver.model.outliers import outliers
from solver.model.ranking import recommend, similar
from solver.objective.losses import Loss
from solver.objective.objective import Objective
from solver.settings import Settings


def warm_up_queries() -> None:
    """Put every kind of question to a model of two ratings."""
    model = Model(
        ratings=Ratings.from_columns([0, 1], [0, 1], [1.0, 2.0]),
        weights=np.ones(2, np.float32),
        objective=Objective(Loss("l2"), regularization=1.0),
        settings=Settings(),
        offset=0.0,
        clip=None,
        user_biases=np.zeros(2),
        item_biases=np.zeros(2),
        user_factors=np.eye(2, dtype=np.float32),
        item_factors=np.eye(2, dtype=np.float32),
    )
    model.predict(0, 0)
    recommend(model, 0, ratings=[(1, 1.0)])
    similar(model, 0)
    outliers(model, by="rating")
    outliers(model, by="user")
