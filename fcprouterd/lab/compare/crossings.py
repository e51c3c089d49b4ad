"""Which links each packet of a stream crossed, as seen where it arrived.

FRR's packets are in the clear, so the kernel shows them. FCP's are sealed, so each router's capture does.
"""

from __future__ import annotations

import base64
import contextlib
import socket
import struct
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from fcprouterd.ctl import client
from fcprouterd.lab.lab import Lab
from fcprouterd.lab.traffic.pump import HEADER
from fcprouterd.protocol.wire import ip
from fcprouterd.protocol.wire import packet as wire

_ETH_P_IP, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 0x0800, 33, 35  # the socket module does not name these
_BUFFER = 32 << 20
_TIMESPEC = struct.Struct("@ll")
_IP_HEADER, _UDP_HEADER = 20, 8
_LAST_WORDS = 1.0  # seconds for a capture to hand over what it has left; a frozen router never does


class Crossing(NamedTuple):
    time: float
    sender: str
    receiver: str
    cost: int
    packet: bytes  # IP


def number_of(packet: bytes, port: int) -> int | None:
    """A packet's number in the IPv4 stream to this port."""
    data = packet[_IP_HEADER + _UDP_HEADER :]
    if len(data) < HEADER.size or (packet[0], packet[9]) != (0x45, ip.UDP):
        return None
    return (
        HEADER.unpack_from(data)[1] if packet[_IP_HEADER + 2 : _IP_HEADER + 4] == port.to_bytes(2) else None
    )


def _ways_in(lab: Lab) -> Iterator[tuple[str, str, int, str, int]]:
    """Each link in each direction: its sender, receiver, ordinal, the receiver's interface, and its cost."""
    for shown, link in zip(lab.show()["links"], lab.network.links, strict=True):
        for side, cost in enumerate(link.costs):
            yield link.ends[side], link.ends[1 - side], shown["ordinal"], shown["interfaces"][1 - side], cost


@contextlib.contextmanager
def in_the_kernel(lab: Lab) -> Iterator[list[Crossing]]:
    """The list is filled when the block ends."""
    ways = {(receiver, interface): (sender, cost) for sender, receiver, _, interface, cost in _ways_in(lab)}
    crossings: list[Crossing] = []
    with contextlib.ExitStack() as stack:
        taps = {}
        for name in lab.network.routers:
            tap = lab.socket(name, socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_IP))
            taps[name] = stack.enter_context(tap)
            tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
            tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            tap.setblocking(False)
        yield crossings
        for name, tap in taps.items():
            with contextlib.suppress(BlockingIOError):
                while True:
                    packet, stamps, _, (interface, *_) = tap.recvmsg(2048, socket.CMSG_SPACE(_TIMESPEC.size))
                    if way := ways.get((name, interface)):
                        seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
                        crossings.append(Crossing(seconds + nanoseconds / 1e9, way[0], name, way[1], packet))


@contextlib.contextmanager
def in_captures(lab: Lab) -> Iterator[list[Crossing]]:
    """The list is filled when the block ends."""
    costs = {(sender, receiver, ordinal): cost for sender, receiver, ordinal, _, cost in _ways_in(lab)}
    crossings: list[Crossing] = []
    records: list[dict[str, Any]] = []
    connections: list[socket.socket] = []
    readers = []

    def read(capture: Iterator[dict[str, Any]]) -> None:
        with contextlib.suppress(client.Unreachable):  # the fault may be this router's death
            records.extend(capture)

    def shut(how: int) -> None:
        for connection in connections:
            with contextlib.suppress(OSError):
                connection.shutdown(how)

    try:
        for router in lab.show()["routers"]:
            capture = client.stream(
                router["socket"], "capture", on_connected=connections.append, direction="in"
            )
            next(capture)  # it has started
            readers.append(threading.Thread(target=read, args=(capture,), daemon=True))
            readers[-1].start()
        yield crossings
        shut(socket.SHUT_WR)
        for reader in readers:
            reader.join(_LAST_WORDS)
    finally:
        shut(socket.SHUT_RDWR)
        for reader in readers:
            reader.join()
    for record in records:
        if record["kind"] == "packet":
            crossings += _captured(record, costs)


def _captured(record: Mapping[str, Any], costs: Mapping[tuple[str, str, int], int]) -> Iterator[Crossing]:
    packet, _ = wire.decode(base64.b64decode(record["packet"]))
    if packet.kind == wire.IP:
        ends, size = (record["neighbour"], record["router"]), len(packet.payload) // packet.count
        for at in range(0, len(packet.payload), size):
            inner = packet.payload[at + len(ip.PLAIN) : at + size]
            yield Crossing(record["time"], *ends, costs[(*ends, record["ordinal"])], inner)
