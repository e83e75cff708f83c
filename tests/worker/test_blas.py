"""A forked fit must not wake BLAS's threads, which would spin beside the pool's."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os
from rmfnl.solver import Ratings, fit
from rmfnl.worker.running.compiler import FitKernels

FitKernels()
if not os.fork():
    fit(Ratings.from_columns("aab", "xyx", [1, 2, 3]), threads=1)
    print(len(os.listdir("/proc/self/task")), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It counts threads in /proc.")
def test_a_work_horse_starts_no_thread_that_the_fit_did_not_ask_for():
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], env=env).split()[-1] == b"1"
