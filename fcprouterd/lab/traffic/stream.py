"""A numbered UDP stream between two routers or hosts of a lab.

    with Stream(lab, "seattle", "new-york") as stream:
        stream.wait(200)
        lab.link_blackhole("denver", "kansas-city")
        stream.wait(500)
    assert stream.result.lost == 0

Both ends are sockets of one process (pump.py), so they share a clock and delays are one-way.
"""

from __future__ import annotations

import contextlib
import ipaddress
import json
import math
import os
import socket
import struct
import subprocess
import sys
import time
from typing import Self

from fcprouterd.lab.traffic import pump
from fcprouterd.lab.traffic.nodes import Nodes
from fcprouterd.lab.traffic.pump import ARRIVED, DUPLICATED, HEADER, LINGER, SENT, Ledger
from fcprouterd.lab.traffic.tally import StreamResult, tally
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.service.abi import HERE

MAX_RATE = 50_000
MAX_PACKETS = 20_000_000
MIN_SIZE, MAX_SIZE = HEADER.size, 65_000

_BUFFER = 32 << 20
# The socket module does not name these.
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = HERE.so_sndbufforce, 33, 55
_MEMINFO = struct.Struct("@9I")  # the last is the count of drops


class Stream:
    """Sends `rate` packets a second, with `size` bytes of UDP payload, until it is stopped.

    It stops by itself after `count` packets, or else `seconds`, and when its caller dies. `address` is for a
    destination other than the router's or host's own. A packet is lost once nothing has arrived for
    `patience` seconds after the end.
    """

    def __init__(
        self,
        lab: Nodes,
        source: str,
        destination: str,
        *,
        rate: float = 1000,
        size: int = 64,
        family: int = 4,
        port: int = 0,
        dscp: int = 0,
        address: str | None = None,
        source_address: str | None = None,
        source_port: int = 0,
        count: int | None = None,
        seconds: float = 900,
        patience: float = 2.0,
    ) -> None:
        _check("rate", rate, 0.1, MAX_RATE)
        _check("size", size, MIN_SIZE, MAX_SIZE)
        _check("dscp", dscp, 0, 63)
        _check("port", port, 0, 65_535)
        _check("source_port", source_port, 0, 65_535)
        _check("seconds", seconds, 0, MAX_PACKETS)
        if family not in (4, 6):
            raise FcpError(f"a stream's family is 4 or 6, not {quote(family)}")
        self._capacity = min(MAX_PACKETS, math.ceil(rate * seconds)) if count is None else count
        _check("count", self._capacity, 1, MAX_PACKETS)
        self.lab, self.source, self.destination, self.rate = lab, source, destination, rate
        self.address = address or lab.address(destination, family)
        self.port = port
        self._size, self._dscp, self._patience = size, dscp, patience
        self._from = source_address or "", source_port
        self._ledger = Ledger(self._capacity)
        self._process: subprocess.Popen[bytes] | None = None
        self._receiver: socket.socket | None = None
        self._result: StreamResult | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, kind: object, *_: object) -> None:
        self._end(wait=kind is None)

    def start(self) -> Self:
        """Returns once the first packet is sent."""
        if self._process:
            raise FcpError("a stream runs once; make another")
        with contextlib.ExitStack() as parents, contextlib.ExitStack() as on_failure:
            family = socket.AF_INET6 if ipaddress.ip_address(self.address).version == 6 else socket.AF_INET
            sender = parents.enter_context(self.lab.socket(self.source, family, socket.SOCK_DGRAM))
            receiver = on_failure.enter_context(self.lab.socket(self.destination, family, socket.SOCK_DGRAM))
            self._prepare(sender, receiver)
            memory = os.memfd_create("stream")
            parents.callback(os.close, memory)
            os.ftruncate(memory, Ledger.size(self._capacity))
            self._ledger = Ledger(self._capacity, memory)
            descriptors = [sender.fileno(), receiver.fileno(), memory]
            arguments = [*descriptors, self._capacity, self._size, self.address, self.port]
            options = {"pump": arguments, "rate": self.rate, "patience": self._patience}
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", pump.__file__, json.dumps(options)],
                stdin=subprocess.PIPE,
                pass_fds=descriptors,
                process_group=0,  # Ctrl-C is for the caller
            )
            self._receiver = receiver
            on_failure.pop_all()
        while not self.sent and self.running:
            time.sleep(0.002)
        return self

    def _prepare(self, sender: socket.socket, receiver: socket.socket) -> None:
        for end, forced, plain in (
            (sender, _SO_SNDBUFFORCE, socket.SO_SNDBUF),
            (receiver, _SO_RCVBUFFORCE, socket.SO_RCVBUF),
        ):
            try:
                end.setsockopt(socket.SOL_SOCKET, forced, _BUFFER)
            except PermissionError:  # without root the kernel caps it
                end.setsockopt(socket.SOL_SOCKET, plain, _BUFFER)
        if sender.family == socket.AF_INET6:
            receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, self._dscp << 2)
        else:
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, self._dscp << 2)
        try:
            # Not bound to its address, which goes away with the TUN when the router crashes.
            receiver.bind(("", self.port))
            sender.bind(self._from)
        except OSError as error:
            ends = f"{quote(self.source)} to {quote(self.destination)}"
            raise FcpError(f"a stream from {ends} cannot have its address and port: {error}") from None
        self.port = receiver.getsockname()[1]

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def sent(self) -> int:
        """So far; also the number of the next packet."""
        return self._ledger.totals[SENT]

    @property
    def received(self) -> int:
        """So far, without copies."""
        return self._ledger.totals[ARRIVED]

    @property
    def duplicated(self) -> int:
        return self._ledger.totals[DUPLICATED]

    def wait(self, count: int, timeout: float = 60.0) -> None:
        """Until `count` more packets have arrived. Raises FcpError if they do not."""
        before, deadline = self.received, time.monotonic() + timeout
        while True:
            hopeless = time.monotonic() > deadline or not self.running
            if (more := self.received - before) >= count:
                return
            if hopeless:
                raise FcpError(
                    f"the stream from {quote(self.source)} to {quote(self.destination)} is not getting "
                    f"through: {more} of the next {count} packets arrived"
                )
            time.sleep(0.005)

    def measure(self, first: int = 0, end: int | None = None) -> StreamResult:
        """The result for the packets from number `first` to before `end`, or to now. The stream goes on."""
        end = self.sent if end is None else min(end, self.sent)
        missing, since = -1, 0.0
        while self.running:
            if (now_missing := bytes(self._ledger.copies[first:end]).count(0)) != missing:
                missing, since = now_missing, time.monotonic()
            elif time.monotonic() - since >= (self._patience if missing else min(LINGER, self._patience)):
                break
            time.sleep(0.01)
        return tally(self._ledger, first, end, self._socket_drops())

    def hush(self) -> None:
        """Stop sending, without waiting as `stop` does: for ending several streams at one moment."""
        if self._process and self._process.stdin:
            self._process.stdin.close()

    def stop(self) -> StreamResult:
        """Stop sending, and wait for what is still on its way."""
        self._end(wait=True)
        return self.result

    def join(self) -> StreamResult:
        """Wait for the stream to stop by itself."""
        if self._process:
            self._process.wait()
        return self.stop()

    @property
    def result(self) -> StreamResult:
        if self._result is None:
            raise FcpError("a stream has a result once it has stopped; use measure() while it runs")
        return self._result

    def _end(self, wait: bool) -> None:
        if self._process is None or self._receiver is None:
            return
        try:
            self.hush()
            if wait and self._process.wait():
                raise FcpError(f"the stream's process ended with status {self._process.returncode}")
        finally:
            self._process.kill()
            self._process.wait()
            self._result = tally(self._ledger, socket_drops=self._socket_drops())
            self._receiver.close()
            self._receiver = None

    def _socket_drops(self) -> int:
        if self._receiver is None:
            return self._result.socket_drops if self._result else 0
        return int(
            _MEMINFO.unpack(self._receiver.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1]
        )


def _check(name: str, value: float, least: float, most: float) -> None:
    if not isinstance(value, int | float) or not least <= value <= most:
        raise FcpError(f"a stream's {name} must be from {least} to {most}, not {value!r}")
