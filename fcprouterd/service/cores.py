"""How many processors this process may keep busy."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path


def cores() -> float:
    """Those that it may run on, or fewer under a container's quota."""
    count = float(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    with contextlib.suppress(OSError, ValueError):  # no such file, or `max` for no quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(count, quota / period)
    return count
