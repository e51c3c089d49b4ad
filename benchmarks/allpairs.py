"""How long it takes until every pair of routers answers a ping.

`Lab.pingall` opens its sockets anew and keeps four echoes under way, which on 50 routers takes about as long
as the recovery that is to be timed. Here the sockets stay, and one router's echoes leave together, so that
routers forward them in batches. An echo crosses both ways, so each pair is asked from one end.
"""

import selectors
import socket
import struct
import time
from collections import deque
from contextlib import ExitStack, suppress
from itertools import combinations

from fcprouterd.protocol.wire.ip import checksum

ECHO, REQUEST, REPLY = struct.Struct("!BBHHH"), 8, 0
# Asking a dark network more often than this would help to keep it dark.
SLICE, SLICE_SECONDS = 50, 0.05


class AllPairs(ExitStack):
    def __init__(self, ends):
        super().__init__()
        self._selector, self._sockets, self._check = self.enter_context(selectors.DefaultSelector()), {}, 0
        for end in ends:
            raw = self.enter_context(end.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP))
            raw.setblocking(False)
            self._selector.register(raw, selectors.EVENT_READ, end.address)
            self._sockets[end.address] = raw

    def time_to_answer(self, patience):
        """In seconds, or `patience` if some pair has not answered by then."""
        start = time.monotonic()
        self._check += 1  # so that late answers to the last check do not count
        request = ECHO.pack(REQUEST, 0, checksum(ECHO.pack(REQUEST, 0, 0, 0, self._check)), 0, self._check)
        turns = deque(combinations(self._sockets, 2))
        silent = set(turns)
        while silent and time.monotonic() - start < patience:
            asked = {turns.popleft() for _ in range(min(SLICE, len(turns)))} & silent
            for source, destination in asked:
                with suppress(OSError):  # no route is as good an answer as none
                    self._sockets[source].sendto(request, (destination, 0))
            end = time.monotonic() + SLICE_SECONDS
            while asked & silent and (left := end - time.monotonic()) > 0:
                silent.difference_update(self._answers(left))
            turns.extend(asked & silent)
        return patience if silent else time.monotonic() - start

    def _answers(self, timeout):
        for key, _ in self._selector.select(timeout):
            with suppress(OSError):
                while True:
                    packet, (sender, _) = key.fileobj.recvfrom(128)
                    kind, _, _, identifier, check = ECHO.unpack_from(packet, (packet[0] & 15) * 4)
                    if (kind, identifier, check) == (REPLY, 0, self._check):
                        yield key.data, sender
