"""Numbered datagrams from one host to another, for as long as a `with` block lasts."""

import socket
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

from tests.hosts import SO_RCVBUFFORCE
from tests.support import until

LONGEST = 240  # seconds


class Stream:
    """Afterwards, `lost` lists the numbers that never came, even if the kernel refused to send them."""

    def __init__(self, source, target, family=socket.AF_INET, rate=1000):
        self._out, self._in = source.socket(family), target.socket(family)
        self._in.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 27)
        self._in.bind(("", 0))
        self._in.settimeout(0.05)
        self._to = (
            target.address if family == socket.AF_INET else target.address6,
            self._in.getsockname()[1],
        )
        self._rate = rate
        self._sending = self._listening = True
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._send, self._listen)]
        self.sent = 0
        self.received = Counter()

    def _send(self):
        start = time.monotonic()
        while self._sending and self.sent < LONGEST * self._rate:
            time.sleep(max(0, start + self.sent / self._rate - time.monotonic()))
            with suppress(OSError):
                self._out.sendto(self.sent.to_bytes(8), self._to)
            self.sent += 1

    def _listen(self):
        while self._listening:
            with suppress(TimeoutError):
                self.received[int.from_bytes(self._in.recv(8))] += 1

    def flows(self):
        """Wait for a packet that is yet to be sent."""
        mark = self.sent + self._rate // 10
        until(lambda: max(self.received.copy(), default=0) > mark, "the stream to flow")

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        self.flows()
        return self

    def __exit__(self, failure, *_):
        try:
            if not failure:
                self.flows()
                self._sending = False
                self._threads[0].join()
                with suppress(AssertionError):  # the caller judges
                    until(lambda: not self.lost, deadline=5)
        finally:
            self._sending = self._listening = False
            for thread in self._threads:
                thread.join()
            self._out.close()
            self._in.close()

    @property
    def lost(self):
        return [number for number in range(self.sent) if number not in self.received]

    @property
    def repeated(self):
        return [number for number, count in self.received.items() if count > 1]


@contextmanager
def streams(*hosts):
    """Each host sends to the next, so each is an ingress and an egress."""
    with ExitStack() as stack:
        families = (socket.AF_INET, socket.AF_INET6, socket.AF_INET)
        pairs = zip(hosts, (*hosts[1:], hosts[0]), families, strict=True)
        yield [stack.enter_context(Stream(*pair)) for pair in pairs]
