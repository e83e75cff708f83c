"""The service that tests share, and the rules that let them run side by side."""

import compileall
import os
import signal
import subprocess
import sys

import pytest

from tests.harness import Service

pytest_plugins = ["tests.marking"]

MOST_WORKERS = 8


def pytest_configure():
    # A script's background job ignores SIGINT, and so would the processes that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """A service with no key that all tests of one pytest process share. Leave no job running on it."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture(scope="session")
def job(service):
    """A succeeded fit of `SMALL`. Do not delete it."""
    return service.fit()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """More than the cores, because many tests mostly wait."""
    return min(2 * (os.cpu_count() or 1), MOST_WORKERS)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Compile once what each worker, and each service that it starts, would otherwise compile for itself."""
    for package in ("rmfnl", "service", "solver", "worker"):
        compileall.compile_dir(config.rootpath / package, quiet=2)
    subprocess.run([sys.executable, "-c", "from solver.warmup import warm_up; warm_up()"], check=True)
    # A BLAS thread spins while it waits, on a core that another test could use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
