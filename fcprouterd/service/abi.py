"""The kernel's numbers that differ on POWER and MIPS, and that Python does not name."""

from __future__ import annotations

import os
from typing import NamedTuple


class Numbers(NamedTuple):
    write: int = 0x40000000  # the direction bits of an ioctl
    read: int = 0x80000000
    so_sndbufforce: int = 32


def numbers(machine: str) -> Numbers:
    if machine.startswith(("ppc", "mips")):
        return Numbers(0x80000000, 0x40000000, 31 if machine.startswith("mips") else 32)
    return Numbers()


HERE = numbers(os.uname().machine)


def tun_ioctl(direction: int, number: int) -> int:
    """Each of those in use is declared to take an int."""
    return direction | 4 << 16 | ord("T") << 8 | number
