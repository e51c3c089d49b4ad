"""Reading the listening socket with each datagram's addresses, and answering from the one that was dialled.

A NAT lets an answer in only from that address, which on a host with several need not be the kernel's choice.
"""

from __future__ import annotations

import socket
import struct
import sys
from collections.abc import Iterator

from fcprouterd.daemon.datapath.batches import LARGEST_READ
from fcprouterd.protocol.outputs import Origin

_IP_PKTINFO = 8
_INFO = struct.Struct("4x4s4s")  # the address to send from, and the one that was sent to
_INFO6 = struct.Struct("16s4x")
_MAPPED = "::ffff:"
_CONTROL_SPACE = 4 * socket.CMSG_SPACE(_INFO6.size)


def ask_for_origins(sock: socket.socket, wanted: bool) -> None:
    """While they are, only `receive_from` can read the socket."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, wanted)
    else:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, wanted)


def receive_from(sock: socket.socket, most: int) -> Iterator[tuple[bytes, int, int, Origin]]:
    """As `batches.receive`."""
    for _ in range(most):
        try:
            data, control, _, address = sock.recvmsg(LARGEST_READ, _CONTROL_SPACE)
        except BlockingIOError:
            return
        segment = tos = 0
        local = "::" if sock.family == socket.AF_INET6 else "0.0.0.0"
        for level, kind, value in control:
            if (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
                local = socket.inet_ntop(socket.AF_INET6, _INFO6.unpack(value)[0])
            elif (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
                local = socket.inet_ntoa(_INFO.unpack(value)[1])
            elif level == socket.IPPROTO_UDP:
                segment = int.from_bytes(value, sys.byteorder)
            else:
                tos = int.from_bytes(value, sys.byteorder)
        yield data, segment, tos, Origin(_plain(address[0]), address[1], _plain(local))


def origin_of(connected: socket.socket) -> Origin:
    host, port = connected.getpeername()[:2]
    return Origin(_plain(host), port, _plain(connected.getsockname()[0]))


def send_back(sock: socket.socket, data: bytes, to: Origin) -> None:
    if sock.family == socket.AF_INET6:
        host, local = (text if ":" in text else _MAPPED + text for text in (to.host, to.local))
        info = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, _INFO6.pack(socket.inet_pton(socket.AF_INET6, local))
    else:
        host = to.host
        info = socket.IPPROTO_IP, _IP_PKTINFO, _INFO.pack(socket.inet_pton(socket.AF_INET, to.local), b"")
    sock.sendmsg([data], [info], 0, (host, to.port))


def _plain(address: str) -> str:
    return address.removeprefix(_MAPPED) if "." in address else address
