"""How much memory this process could take."""

import os
from contextlib import suppress
from pathlib import Path


def machine_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or the tightest limit on this process's control groups, as in a container."""
    mount = root / "sys/fs/cgroup"
    files = {mount / "memory.max", mount / "memory/memory.limit_in_bytes"}  # Versions 2 and 1.
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            files |= {mount / controllers / group / name for group in (own, *own.parents)}
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in files:
        with suppress(OSError, ValueError):  # No limit is written as "max".
            sizes.append(int(file.read_text()))
    return min(sizes)
