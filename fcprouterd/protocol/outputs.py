"""What a router asks its driver to do.

The driver must keep the order. That is what makes an acknowledgement true: it follows the
forwarding or delivery that it reports.
"""

from typing import Any, NamedTuple


class Origin(NamedTuple):
    """Where a datagram came from, and which of this host's addresses it came to."""

    host: str
    port: int
    local: str


class Send(NamedTuple):
    """Datagrams for one link, laid end to end. All but the last are `segment` bytes; 0 means one datagram."""

    link: bytes
    data: bytes
    segment: int = 0
    tos: int = 0

    def datagrams(self) -> list[bytes]:
        size = self.segment or len(self.data)
        return [self.data[start : start + size] for start in range(0, len(self.data), size)]


class Deliver(NamedTuple):
    """Frames for the TUN: each is an offload header and an IP packet."""

    frames: list[bytes]


class Event(NamedTuple):
    kind: str
    fields: dict[str, Any]


REPLY = "reply"  # the kind of an event that is no news: `data` is a datagram to send back `to` an Origin
MOVED = "link_moved"  # the link with this `tag` is from now on to send to its `roaming.origin`

Output = Send | Deliver | Event
