"""Longest-prefix match: one dictionary probe for each prefix length in use, however many prefixes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

from fcprouterd.netmap.addresses import pack

V = TypeVar("V")


def parse_prefix(text: str) -> tuple[int, int, int]:
    """Return (bytes in an address, host bits, network number) of a prefix or a lone address."""
    address, _, length = text.partition("/")
    packed = pack(address)
    shift = 8 * len(packed) - int(length) if length else 0
    return len(packed), shift, int.from_bytes(packed) >> shift


class PrefixTable(Generic[V]):
    def __init__(self, entries: Iterable[tuple[str, V]]) -> None:
        levels: dict[int, dict[int, dict[int, V]]] = {4: {}, 16: {}}
        for text, value in entries:
            size, shift, network = parse_prefix(text)
            levels[size].setdefault(shift, {})[network] = value
        self._levels = {size: sorted(shifts.items()) for size, shifts in levels.items()}

    def longest(self, address: bytes) -> V | None:
        number = int.from_bytes(address)
        for shift, networks in self._levels[len(address)]:
            if (value := networks.get(number >> shift)) is not None:
                return value
        return None

    def covering(self, address: bytes) -> Iterator[V]:
        number = int.from_bytes(address)
        for shift, networks in self._levels[len(address)]:
            if (value := networks.get(number >> shift)) is not None:
                yield value
