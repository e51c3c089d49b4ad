"""Addresses that a map may hold, but to and from which no router forwards.

They are findings and not faults of the format, since stored files and maps may have them.
"""

from __future__ import annotations

from collections.abc import Iterator

from fcprouterd.netmap.addresses import span
from fcprouterd.netmap.finding import Finding, some
from fcprouterd.netmap.model import NetworkMap

# All that `is_unicast` of the data path refuses.
NEVER_FORWARDED = (
    "0.0.0.0/8",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "224.0.0.0/3",
    "::/127",
    "fe80::/10",
    "ff00::/8",
)
_SPANS = [span(prefix) for prefix in NEVER_FORWARDED]


def never_forwarded(netmap: NetworkMap) -> set[str]:
    """The addresses and prefixes with nothing in them that is forwarded, each with its place."""
    places = [(text, r.name) for r in netmap.routers for text in (r.address, r.address6, *r.prefixes) if text]
    places += [(s.prefix, netmap.router_by_id[v.router].name) for s in netmap.shared for v in s.exits]
    return {f"{text} at {router}" for text, router in places if _is_dropped(*span(text))}


def dropped_finding(places: set[str]) -> Finding:
    cause = "routers drop loopback, link-local, multicast and reserved addresses, and so all traffic for"
    return Finding("error", "never_forwarded", f"{cause} {some(places)}; use other addresses")


def check_prefixes(netmap: NetworkMap) -> Iterator[Finding]:
    if places := never_forwarded(netmap):
        yield dropped_finding(places)


def _is_dropped(first: int, last: int) -> bool:
    return any(low <= first and last <= high for low, high in _SPANS)
