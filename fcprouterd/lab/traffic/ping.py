"""Real ICMP echoes between every two nodes, from the kernel's raw sockets."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import selectors
import socket
import struct
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from fcprouterd.lab.site.site import Progress, Site
from fcprouterd.netmap.errors import FcpError, quote
from fcprouterd.protocol.wire import ip

MAX_SIZE = 65_000
_ECHO = struct.Struct("!BBHHH")
_KINDS = {4: (8, 0), 6: (128, 129)}  # request and reply
# All the routers share a few cores. Echoes sent faster than they answer would make them suspect each
# other, and the detours would slow them further.
_WINDOW = 4  # echoes under way
_OVERDUE = 0.02  # seconds after which an echo no longer holds up the next, or more if answers are slow
_SOCKETS = 200

Pair = tuple[str, str]


@dataclass(frozen=True)
class PingResult:
    """True if every pair was reached."""

    pairs: int
    unreached: list[Pair]

    def __bool__(self) -> bool:
        return not self.unreached


def pingall(
    site: Site,
    family: int,
    size: int,
    pairs: Iterable[Pair] | None,
    attempts: int,
    timeout: float,
    progress: Progress,
) -> PingResult:
    if family not in (4, 6) or not 0 <= size <= MAX_SIZE or attempts < 1:
        raise FcpError(f"a ping has family 4 or 6, 0 to {MAX_SIZE} bytes, and at least one attempt")
    addresses = site.state.addresses(family)
    if pairs is None:
        # Each step moves both ends, so that no router's queue takes a whole window.
        names = list(addresses)
        wanted = [
            (a, names[(n + step) % len(names)]) for step in range(1, len(names)) for n, a in enumerate(names)
        ]
    else:
        exact = functools.cache(site.state.node_name)
        wanted = list(dict.fromkeys((exact(a), exact(b)) for a, b in pairs))
        for name in {name for pair in wanted for name in pair} - addresses.keys():
            raise FcpError(f"{quote(name)} has no IPv{family} address")
    done = itertools.count(1)
    pinger = _Pinger(site.open_socket, addresses, family, size, timeout)
    missing = pinger.unreached(wanted, attempts, lambda: progress("pairs reached", next(done), len(wanted)))
    return PingResult(len(wanted), sorted(missing))


class _Pinger:
    def __init__(
        self,
        open_socket: Callable[[str, int, int, int], socket.socket],
        addresses: Mapping[str, str],
        family: int,
        size: int,
        timeout: float,
    ) -> None:
        self._open, self._addresses = open_socket, addresses
        self._family, self._timeout = family, timeout
        self._names = {socket.inet_pton(self._af, address): name for name, address in addresses.items()}
        self._identifier = int.from_bytes(os.urandom(2))
        payload, kind = os.urandom(size), _KINDS[family][0]
        # The kernel writes the checksum of ICMPv6 itself.
        checksum = ip.checksum(_ECHO.pack(kind, 0, 0, self._identifier, 1) + payload)
        self._request = _ECHO.pack(kind, 0, checksum, self._identifier, 1) + payload

    @property
    def _af(self) -> int:
        return socket.AF_INET6 if self._family == 6 else socket.AF_INET

    def unreached(self, pairs: Sequence[Pair], attempts: int, on_reached: Callable[[], None]) -> list[Pair]:
        sources = list(dict.fromkeys(source for source, _ in pairs))
        missing: dict[Pair, None] = {}
        for start in range(0, len(sources), _SOCKETS):
            with contextlib.ExitStack() as stack:
                selector = stack.enter_context(selectors.DefaultSelector())
                sockets = {
                    name: stack.enter_context(self._socket(name))
                    for name in sources[start : start + _SOCKETS]
                }
                for name, sock in sockets.items():
                    selector.register(sock, selectors.EVENT_READ, (name, sock))
                waiting = {pair: None for pair in pairs if pair[0] in sockets}
                for _ in range(attempts):
                    self._round(selector, sockets, waiting, on_reached)
                missing |= waiting
        return list(missing)

    def _socket(self, name: str) -> socket.socket:
        protocol = socket.IPPROTO_ICMPV6 if self._family == 6 else socket.IPPROTO_ICMP
        sock = self._open(name, self._af, socket.SOCK_RAW, protocol)
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        return sock

    def _round(
        self,
        selector: selectors.BaseSelector,
        sockets: Mapping[str, socket.socket],
        waiting: dict[Pair, None],
        on_reached: Callable[[], None],
    ) -> None:
        to_send = list(waiting)[::-1]
        under_way: OrderedDict[Pair, float] = OrderedDict()
        sent_at: dict[Pair, float] = {}
        end = slowest = 0.0
        while waiting and (to_send or time.monotonic() < end):
            now = time.monotonic()
            while under_way and next(iter(under_way.values())) < now - max(_OVERDUE, 2 * slowest):
                under_way.popitem(last=False)
            while to_send and len(under_way) < _WINDOW:
                if (pair := to_send.pop()) in waiting:
                    with contextlib.suppress(OSError):  # no route is as good an answer as none
                        sockets[pair[0]].sendto(self._request, (self._addresses[pair[1]], 0))
                        under_way[pair] = sent_at[pair] = now
                        end = now + self._timeout
            for key, _ in selector.select(_OVERDUE / 2):
                source, sock = key.data
                for destination in self._replies(sock):
                    under_way.pop((source, destination), None)
                    if sent := sent_at.pop((source, destination), None):
                        slowest = max(0.95 * slowest, time.monotonic() - sent)
                    if waiting.pop((source, destination), True) is None:
                        on_reached()
                        end = max(end, time.monotonic() + self._timeout)  # a slow network is still answering

    def _replies(self, sock: socket.socket) -> list[str]:
        found = []
        with contextlib.suppress(OSError):
            while True:
                data, sender = sock.recvfrom(1 << 16)
                echo = data if self._family == 6 else data[(data[0] & 15) * 4 :]
                if echo[:1] == bytes([_KINDS[self._family][1]]) and echo[4:] == self._request[4:]:
                    found.append(self._names.get(socket.inet_pton(self._af, sender[0].partition("%")[0]), ""))
        return found
