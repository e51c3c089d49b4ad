"""Prefixes as short byte strings, which cost far less than `ipaddress` objects to make and to keep."""

from __future__ import annotations

import socket
from collections.abc import Callable, Collection, Container, Iterator

Prefix = bytes  # the network's address, then one byte of length

FAMILIES: tuple[int, ...] = (socket.AF_INET, socket.AF_INET6)
DEFAULT: dict[int, Prefix] = {socket.AF_INET: bytes(5), socket.AF_INET6: bytes(17)}


def family_of_text(text: str) -> int:
    return socket.AF_INET6 if ":" in text else socket.AF_INET


def family_of(prefix: Prefix) -> int:
    return socket.AF_INET if len(prefix) == 5 else socket.AF_INET6


def is_ipv6(prefix: Prefix) -> bool:
    return len(prefix) > 5


def parse(text: str) -> Prefix:
    """A prefix with no host bits, or a bare address."""
    address, _, length = text.partition("/")
    packed = socket.inet_pton(family_of_text(text), address)
    return packed + bytes([int(length) if length else 8 * len(packed)])


def address_of(prefix: Prefix) -> str:
    return socket.inet_ntop(family_of(prefix), prefix[:-1])


def show(prefix: Prefix) -> str:
    return f"{address_of(prefix)}/{prefix[-1]}"


def shorten(prefix: Prefix, length: int) -> Prefix:
    size = len(prefix) - 1
    spare = 8 * size - length
    return (int.from_bytes(prefix[:-1]) >> spare << spare).to_bytes(size) + bytes([length])


def covering(prefix: Prefix, among: Container[Prefix]) -> Iterator[Prefix]:
    """Those that contain `prefix` or equal it, longest first."""
    for length in range(prefix[-1], -1, -1):
        if (candidate := shorten(prefix, length)) in among:
            yield candidate


def inside(among: Collection[Prefix]) -> Callable[[Prefix], bool]:
    """A test for whether one of these contains a prefix or equals it, which is quick for many prefixes."""
    lengths = sorted({prefix[-1] for prefix in among})
    return lambda prefix: any(n <= prefix[-1] and shorten(prefix, n) in among for n in lengths)


def samples(prefix: Prefix, count: int) -> list[str]:
    """Up to `count` addresses spread across the prefix."""
    size = len(prefix) - 1
    first, span = int.from_bytes(prefix[:-1]), 1 << (8 * size - prefix[-1])
    offsets = sorted({span * n // (count + 1) for n in range(1, count + 1)})
    return [socket.inet_ntop(family_of(prefix), (first + offset).to_bytes(size)) for offset in offsets]
