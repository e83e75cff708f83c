"""The libraries that rmfnl is compared with, behind one signature.

Each takes columns of user numbers, item numbers and ratings, and returns a function that predicts pairs.
"""

import ctypes
import importlib.machinery
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.datasets import Split, columns

RANK, THREADS = 32, 2

Columns = tuple[np.ndarray, np.ndarray, np.ndarray]
Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]


def cmfrec(train: Columns, penalty: float, iterations: int) -> Predictor:
    """Alternating least squares with biases, in float32 with conjugate gradients."""
    from cmfrec import CMF

    users, items, values = train
    model = CMF(
        k=RANK,
        lambda_=[5, 5, penalty, penalty, 0, 0],
        niter=iterations,
        finalize_chol=False,
        precompute_for_predictions=False,
        nthreads=THREADS,
    )
    return model.fit(scipy.sparse.coo_matrix((values.astype(np.float32), (users, items)))).predict


def myfm(train: Columns, sweeps: int) -> Predictor:
    """Gibbs sampling, with who rated what as features of both sides (Rendle, Zhang and Koren, 2019).

    It has no penalty to tune, and one thread.
    """
    from myfm import MyFMRegressor, RelationBlock

    users, items, values = train
    pattern = scipy.sparse.csr_matrix((np.ones(len(values)), (users, items)))
    sides = [
        scipy.sparse.hstack([scipy.sparse.eye(rows.shape[0]), _of_unit_length(rows)], format="csr")
        for rows in (pattern, pattern.T)
    ]

    def blocks(*numbers: np.ndarray) -> list[RelationBlock]:
        return [RelationBlock(each.tolist(), side) for each, side in zip(numbers, sides, strict=True)]

    groups = [*pattern.shape, *pattern.shape[::-1]]
    model = MyFMRegressor(rank=RANK, random_seed=0).fit(
        None, values, X_rel=blocks(users, items), group_shapes=groups, n_iter=sweeps
    )
    return lambda users, items: model.predict(None, blocks(users, items))


def _of_unit_length(rows: scipy.sparse.spmatrix) -> scipy.sparse.spmatrix:
    return scipy.sparse.diags(np.maximum(rows.getnnz(axis=1), 1) ** -0.5) @ rows


def surprise(train: Columns, penalty: float, iterations: int) -> Predictor:
    """Stochastic gradient descent with biases, on one thread."""
    from surprise import SVD, Dataset, Reader

    rows = [(*row, None) for row in zip(*(column.tolist() for column in train), strict=True)]
    trainset = Dataset(Reader(rating_scale=(train[2].min(), train[2].max()))).construct_trainset(rows)
    model = SVD(n_factors=RANK, n_epochs=iterations, lr_all=0.01, reg_all=penalty, random_state=0).fit(
        trainset
    )
    return lambda users, items: np.array([model.predict(*pair).est for pair in np.c_[users, items].tolist()])


class _Problem(ctypes.Structure):
    _fields_ = [("m", ctypes.c_int), ("n", ctypes.c_int), ("nnz", ctypes.c_longlong), ("R", ctypes.c_void_p)]


class _Parameters(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("fun", "k", "nr_threads", "nr_bins", "nr_iters")),
        *((name, ctypes.c_float) for name in ("lambda_p1", "lambda_p2", "lambda_q1", "lambda_q2", "eta")),
        *((name, ctypes.c_bool) for name in ("do_nmf", "quiet", "copy_data")),
    ]


class _Model(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("fun", "m", "n", "k")),
        ("b", ctypes.c_float),
        *((name, ctypes.POINTER(ctypes.c_float)) for name in ("P", "Q")),
    ]


@cache
def _libmf() -> ctypes.CDLL:
    """The C library itself; the Python wrapper that comes with it gives wrong predictions."""
    import libmf

    name = "libmf" + importlib.machinery.EXTENSION_SUFFIXES[0]
    library = ctypes.CDLL(str(Path(libmf.__file__).parent.with_name(name)))
    library.mf_train.restype = ctypes.POINTER(_Model)
    return library


def _libmf_with(loss: int) -> Callable[[Columns, float, int], Predictor]:
    def fit(train: Columns, penalty: float, iterations: int) -> Predictor:
        nodes = np.rec.fromarrays(train, dtype=[("u", "i4"), ("v", "i4"), ("r", "f4")])
        problem = _Problem(train[0].max() + 1, train[1].max() + 1, len(nodes), nodes.ctypes.data)
        parameters = _Parameters(
            loss, RANK, THREADS, 20, iterations, 0, penalty, 0, penalty, 0.1, False, True, False
        )
        pointer = _libmf().mf_train(ctypes.byref(problem), parameters)
        model = pointer.contents
        left, right = (
            np.ctypeslib.as_array(*side).copy()
            for side in ((model.P, (model.m, RANK)), (model.Q, (model.n, RANK)))
        )
        _libmf().mf_destroy_model(ctypes.byref(pointer))
        return lambda users, items: np.einsum("tk,tk->t", left[users], right[items])

    return fit


libmf_l2, libmf_l1 = _libmf_with(0), _libmf_with(1)


def error_of(predict: Predictor, case: Split) -> float:
    """A peer's test RMSE. Pairs with an id that it never saw get the mean plus the known id's bias."""
    *train, values = columns(case.train)
    *test, _ = columns(case.test)
    mean = values.mean()
    predictions, seen = np.full(len(case.test), mean), np.ones(len(case.test), bool)
    for trained, wanted in zip(train, test, strict=True):
        counts = np.bincount(trained, minlength=wanted.max() + 1)
        predictions += (np.bincount(trained, values - mean, len(counts)) / (counts + 5))[wanted]
        seen &= counts[wanted] > 0
    predictions[seen] = predict(test[0][seen], test[1][seen])
    return case.rmse(predictions)
