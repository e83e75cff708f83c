"""Getting the kernels ready when a process starts, and saying so when that takes a while."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable

from numba.core import event
from threadpoolctl import threadpool_limits

from rmfnl.solver.kernels.cache import can_save
from rmfnl.solver.warmup import warm_up, warm_up_default
from rmfnl.worker.host.system import die_with_parent

log = logging.getLogger(__name__)

_BACKGROUND_NICENESS = 10


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self, waiters: str) -> None:
        self.has_compiled = False
        self._waiters = waiters

    def on_start(self, event: object) -> None:
        if not self.has_compiled:
            log.info("Compiling the kernels for %s, which wait meanwhile", self._waiters)
        self.has_compiled = True

    def on_end(self, event: object) -> None:
        """Only the first start is of interest."""


def load(warm: Callable[[], None], waiters: str) -> bool:
    """Call `warm`, and return whether it had to compile."""
    announcer, began = _Announcer(waiters), time.monotonic()
    with event.install_listener("numba:compile", announcer):
        warm()
    if announcer.has_compiled:
        log.info("Compiled the kernels for %s in %.0f s", waiters, time.monotonic() - began)
        if not can_save():
            log.warning("The next start will compile them again: set NUMBA_CACHE_DIR to a writable directory")
    return announcer.has_compiled


class FitKernels:
    """A worker's kernels, which its work-horses inherit. It takes jobs once it has a default job's."""

    def __init__(self) -> None:
        self._background: subprocess.Popen[bytes] | None = None
        if load(warm_up_default, "jobs") and can_save():
            # numba compiles one kernel at a time in a process, and a worker must not fork beside a thread.
            self._background = subprocess.Popen([sys.executable, "-P", "-m", __name__, str(os.getpid())])
        else:
            load(warm_up, "jobs")
        threadpool_limits(1, "blas")  # Every fit would do so, at a higher cost after a fork.

    def load_the_rest(self) -> None:
        """Call between jobs. Until the rest is compiled, a work-horse that needs it waits for it."""
        if self._background and self._background.poll() is not None:
            self._background = None
            load(warm_up, "jobs")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    die_with_parent(int(sys.argv[1]), signal.SIGKILL)
    os.nice(_BACKGROUND_NICENESS)
    warm_up()
