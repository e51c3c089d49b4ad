"""One TCP connection at full speed, for a bounded time."""

from __future__ import annotations

import contextlib
import select
import socket
import struct
import time
from typing import NamedTuple

from fcprouterd.lab.traffic.nodes import Nodes
from fcprouterd.netmap.errors import FcpError, quote

CONNECT_SECONDS = 10.0
_CHUNK = 1 << 18
_TOTAL_RETRANSMITS = struct.Struct("=100xI")  # in struct tcp_info


class Throughput(NamedTuple):
    bytes: int
    seconds: float
    bits_per_second: float
    retransmits: int


def measure(lab: Nodes, source: str, destination: str, family: int, seconds: float) -> Throughput:
    """Counts what arrives, not what the sender's buffer takes."""
    if not seconds > 0:
        raise FcpError("the time must be more than 0 seconds")
    address = lab.address(destination, family)
    kind = socket.AF_INET6 if family == 6 else socket.AF_INET
    with contextlib.ExitStack() as stack:
        listener, sender = (stack.enter_context(lab.socket(node, kind)) for node in (destination, source))
        try:
            listener.bind((address, 0))
            listener.listen()
            for sock in (listener, sender):
                sock.settimeout(CONNECT_SECONDS)
            sender.connect(listener.getsockname())
            receiver = stack.enter_context(listener.accept()[0])
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # drop the rest
            received, elapsed = _pour(sender, receiver, seconds)
        except OSError as error:
            cause = error.strerror or "no answer"
            raise FcpError(f"no TCP from {quote(source)} to {quote(destination)}: {cause}") from None
        info = sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TOTAL_RETRANSMITS.size)
    return Throughput(received, elapsed, received * 8 / elapsed, _TOTAL_RETRANSMITS.unpack(info)[0])


def _pour(sender: socket.socket, receiver: socket.socket, seconds: float) -> tuple[int, float]:
    data, space, received = bytes(_CHUNK), bytearray(_CHUNK), 0
    poll = select.poll()
    for sock, event in ((sender, select.POLLOUT), (receiver, select.POLLIN)):
        sock.setblocking(False)
        poll.register(sock, event)
    began = time.monotonic()
    while (elapsed := time.monotonic() - began) < seconds:
        for descriptor, _ in poll.poll((seconds - elapsed) * 1000):
            with contextlib.suppress(BlockingIOError):
                if descriptor == sender.fileno():
                    sender.send(data)
                else:
                    received += receiver.recv_into(space)
    return received, elapsed
