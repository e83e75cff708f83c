"""What a process asks of the operating system. Outside Linux these fall back or do nothing."""

import ctypes
import math
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_PR_SET_PDEATHSIG = 1
_SYNC_FILE_RANGE_WRITE = 2


def die_with_parent(parent: int, how: signal.Signals) -> None:
    """Call in a new child, so that killing its parent never leaves it behind."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(how))
    if os.getppid() != parent:
        os._exit(1)


def volunteer_for_oom_kill() -> None:
    """When memory runs out, have the kernel kill this process before the API, the worker or Redis."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def start_writeback(file: BinaryIO) -> None:
    """Have the disk begin on what has been written, so that a later `fsync` has less to wait for."""
    if sys.platform == "linux":
        whole = ctypes.c_int64(0), ctypes.c_int64(0)
        with suppress(OSError):  # A file in memory has no descriptor.
            ctypes.CDLL(None).sync_file_range(file.fileno(), *whole, _SYNC_FILE_RANGE_WRITE)


def describe_exit(code: int) -> str:
    """Put a return code in the form of `subprocess` into words."""
    if code >= 0:
        return f"exited with status {code}"
    names = {-number: number.name for number in signal.Signals}
    return f"was killed by {names.get(code, f'signal {-code}')}"


def cpu_quota(root: Path = Path("/")) -> int | None:
    """The tightest CPU quota on this process's control group and those above it, rounded up."""
    mount = root / "sys/fs/cgroup"
    groups = {mount, mount / "cpu"}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers == "" or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {mount / controllers / group for group in (own, *own.parents)}
    return min(filter(None, map(_group_quota, groups)), default=None)


def _group_quota(group: Path) -> int | None:
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # Versions 2 and 1.
        with suppress(OSError):
            quota, period = " ".join((group / file).read_text() for file in files).split()
            return math.ceil(int(quota) / int(period)) if quota.isdigit() else None
    return None
