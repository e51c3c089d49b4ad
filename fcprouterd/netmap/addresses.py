"""Addresses and prefixes in the one spelling that a map allows. Faults raise ValueError.

The C library does the parsing: `ipaddress` would take most of the time of loading a large map.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

from fcprouterd.netmap.errors import quote

# C libraries disagree on how to write IPv6 addresses that embed an IPv4 one, and none is routable.
_EMBEDDING = (bytes(12), bytes(10) + b"\xff\xff")


def pack(text: str) -> bytes:
    try:
        return inet_pton(AF_INET6 if ":" in text else AF_INET, text)
    except (OSError, ValueError):
        hint = "; leave the prefix length out" if "/" in text else ""
        raise ValueError(f"{quote(text)} is not an IP address{hint}") from None


def is_address(text: str) -> bool:
    try:
        return bool(pack(text))
    except ValueError:
        return False


def unpack(packed: bytes) -> str:
    if len(packed) == 4:
        return inet_ntop(AF_INET, packed)
    text = inet_ntop(AF_INET6, packed)
    if packed[:12] in _EMBEDDING and text not in ("::", "::1"):
        raise ValueError(f"{text} is an IPv4 address written as IPv6; write it as IPv4")
    return text


def unicast_address(text: str, version: int | None = None, *, link_local: bool = False) -> str:
    packed = pack(text)
    if version is not None and (len(packed) == 4) != (version == 4):
        other = "address6" if version == 4 else "address"
        raise ValueError(f"{quote(text)} is not an IPv{version} address; it belongs in {quote(other)}")
    if len(packed) == 4:
        special = packed[0] in (0, 127) or 224 <= packed[0] < 240 or packed == b"\xff" * 4
    else:
        special = packed[0] == 0xFF or packed[:12] == bytes(12)
        special |= not link_local and packed[0] == 0xFE and packed[1] & 0xC0 == 0x80
    if special:
        raise ValueError(f"{text} is a loopback, multicast, link-local or unspecified address; use another")
    return unpack(packed)


def canonical_prefix(text: str) -> str:
    """A bare address is a prefix of full length."""
    address, slash, length = text.partition("/")
    try:
        packed = pack(address)
    except ValueError:
        raise ValueError(f"{quote(text)} is not a prefix like 10.1.0.0/24 or fd00:1::/64") from None
    width = len(packed) * 8
    if slash and not (length.isascii() and length.isdigit() and len(length) <= 3 and int(length) <= width):
        raise ValueError(f"{quote(text)} needs a prefix length from 0 to {width}")
    bits = int(length) if slash else width
    number = int.from_bytes(packed)
    network = number >> (width - bits) << (width - bits)
    if network != number:
        meant = f"{unpack(network.to_bytes(len(packed)))}/{bits}"
        raise ValueError(f"{text} has bits set beyond its length; did you mean {meant}?")
    return f"{unpack(packed)}/{bits}"


def host_prefix(address: str) -> str:
    return f"{address}/128" if ":" in address else f"{address}/32"


def span(prefix: str) -> tuple[int, int]:
    """The first and last address of a valid prefix, on one scale where IPv6 lies above IPv4."""
    address, _, length = prefix.partition("/")
    packed = pack(address)
    width = len(packed) * 8
    first = int.from_bytes(packed) + (1 << 128 if width == 128 else 0)
    return first, first + (1 << (width - int(length or width))) - 1


def free_blocks(pool: str, spans: Iterable[tuple[int, int]], size: int = 1) -> Iterator[int]:
    """The offsets in a pool of its aligned blocks of `size` addresses that none of the sorted spans meets.

    A prefix wider than the pool is no obstacle: what is taken from the pool is the longer match.
    """
    first, last = span(pool)
    inside = [(low - first, high - first) for low, high in spans if first <= low and high <= last]
    offset = 0
    for low, high in [*inside, (last - first + 1, 0)]:
        yield from range(offset, low - size + 1, size)
        offset = max(offset, (high // size + 1) * size)


def address_in(pool: str, offset: int) -> str:
    base = pack(pool.partition("/")[0])
    return unpack((int.from_bytes(base) + offset).to_bytes(len(base)))
