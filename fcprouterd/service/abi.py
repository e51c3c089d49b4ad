"""The kernel's numbers that differ between architectures, and that Python does not name."""

from __future__ import annotations

import os
from typing import NamedTuple


class Numbers(NamedTuple):
    write: int = 0x40000000  # the direction bits of an ioctl
    read: int = 0x80000000
    so_sndbufforce: int = 32
    so_rcvbufforce: int = 33
    so_timestampns: int = 35
    so_meminfo: int = 55
    so_peergroups: int = 59


_SWAPPED = Numbers(write=0x80000000, read=0x40000000)
_SPECIAL = {
    "ppc": _SWAPPED,
    "mips": _SWAPPED._replace(so_sndbufforce=31),
    "alpha": _SWAPPED._replace(so_sndbufforce=0x100A, so_rcvbufforce=0x100B),
    "sparc": Numbers(*_SWAPPED[:2], 0x100A, 0x100B, 0x21, 0x39, 0x3D),
}


def numbers(machine: str) -> Numbers:
    return next((found for name, found in _SPECIAL.items() if machine.startswith(name)), Numbers())


HERE = numbers(os.uname().machine)


def tun_ioctl(direction: int, number: int) -> int:
    """Each of those in use is declared to take an int."""
    return direction | 4 << 16 | ord("T") << 8 | number
