"""The pool: order, nested work, failures, and what it lets go of."""

import threading
import weakref

import numpy as np
import pytest

from rmfnl.solver.kernels.threads import Pool


def meeting(pool):
    """Run two tasks that end only if two threads take them at once."""
    barrier = threading.Barrier(2, timeout=20)
    return sorted(pool.map(lambda _: barrier.wait(), range(2)))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_nested_results_come_in_the_order_of_their_tasks(size):
    with Pool(size) as pool:
        found = pool.map(lambda row: pool.map(lambda column: (row, column), range(30)), range(30))
    assert found == [[(row, column) for column in range(30)] for row in range(30)]


def test_a_caller_that_waits_helps_with_the_other_threads_nested_work():
    begun = threading.Event()
    with Pool(2) as pool:
        assert pool.both(lambda: begun.wait(20), lambda: begun.set() or meeting(pool)) == (True, [0, 1])


def test_a_helpers_failure_reaches_the_caller_under_its_numpy_error_state():
    begun = threading.Event()
    with Pool(2) as pool, np.errstate(divide="raise"):
        with pytest.raises(FloatingPointError):
            pool.both(lambda: begun.wait(20), lambda: begun.set() or np.ones(1) / 0)
        assert meeting(pool) == [0, 1]


def test_the_callers_failure_waits_for_the_task_that_has_begun():
    begun, ended = threading.Event(), []

    def slow():
        begun.set()
        ended.append(threading.Event().wait(0.05))

    with Pool(2) as pool:
        with pytest.raises(ZeroDivisionError):
            pool.both(lambda: begun.wait(20) / 0, slow)
        assert ended


def test_the_pool_keeps_no_result_and_leaves_no_thread():
    before = set(threading.enumerate())
    with Pool(2) as pool:
        result = weakref.ref(pool.map(np.ones, [1, 2])[1])
        assert result() is None
    assert set(threading.enumerate()) <= before
