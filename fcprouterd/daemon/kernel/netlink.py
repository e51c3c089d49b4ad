"""A blocking rtnetlink socket that carries pyroute2's messages, many to a system call."""

from __future__ import annotations

import errno
import os
import socket
import struct
import sys
import threading
from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

NEWLINK, DELLINK, GETLINK, SETLINK = 16, 17, 18, 19
NEWADDR, DELADDR, GETADDR = 20, 21, 22
NEWROUTE, DELROUTE, GETROUTE = 24, 25, 26
NEWNEIGH, GETNEIGH = 28, 30
NEWRULE, DELRULE, GETRULE = 32, 33, 34
NEWNETCONF = 80
ERROR, DONE = 2, 3

REQUEST, ACK, INTERRUPTED, REPLACE, EXCLUSIVE, CREATE, DUMP = 0x1, 0x4, 0x10, 0x100, 0x200, 0x400, 0x300

KERNEL = 2
PROTOCOL = 147  # marks the routes into the TUN; <linux/rtnetlink.h> assigns it to nobody

SOL_NETLINK, CAP_ACK, STRICT_CHECK = 270, 10, 12
HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
BATCH = 64  # few enough that an error for each fits in the default receive buffer
READ_SIZE = 1 << 16


def encode(codec: Any, kind: int, flags: int = 0, /, **values: object) -> bytes:
    """Lower-case names are the fixed header's fields, upper-case ones attributes; None is left out."""
    message = codec()
    message["header"]["type"] = kind
    message["header"]["flags"] = REQUEST | flags
    for name, *_ in message.fields:
        message[name] = values.get(name, 0)
    message["attrs"] = [[name, v] for name, v in values.items() if name.isupper() and v is not None]
    message.encode()
    return bytes(message.data)


def decode(codec: Any, data: bytes) -> Any:
    message = codec(data)
    message.decode()
    return message


def attributes(data: bytes, at: int) -> dict[int, bytes]:
    """A message's attributes from `at` on, by number. `decode` is slow for what is read at each change."""
    found = {}
    while at < len(data):
        size, name = _ATTRIBUTE.unpack_from(data, at)
        found[name] = data[at + 4 : at + size]
        at += max(4, (size + 3) & ~3)
    return found


def number(attribute: bytes) -> int:
    return int.from_bytes(attribute, sys.byteorder)


def text(attribute: bytes) -> str:
    return attribute.rstrip(b"\0").decode(errors="surrogateescape")


@lru_cache(maxsize=256)
def question(codec: Any, kind: int, flags: int = 0, /, **values: Hashable) -> bytes:
    """`encode`, for the requests that are made again at each change of the host."""
    return encode(codec, kind, flags, **values)


def split(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The kind and the bytes of each message in one datagram."""
    at = 0
    while at + HEADER.size <= len(data):
        length, kind = HEADER.unpack_from(data, at)[:2]
        yield kind, data[at : at + length]
        at += max(HEADER.size, (length + 3) & ~3)


def _error_number(message: bytes) -> int:
    return -int(struct.unpack_from("=i", message, HEADER.size)[0])


class Netlink:
    """The kernel handles a request inside `send`, so its answer is waiting when that returns."""

    def __init__(self, family: int = socket.NETLINK_ROUTE) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, family)
        self._socket.setsockopt(SOL_NETLINK, CAP_ACK, 1)
        self._socket.setsockopt(SOL_NETLINK, STRICT_CHECK, 1)  # or dumps ignore their filters
        self._socket.bind((0, 0))
        self._lock = threading.Lock()
        self.port: int = self._socket.getsockname()[0]

    def close(self) -> None:
        with self._lock:
            self._socket.close()

    def change(self, request: bytes, tolerate: tuple[int, ...] = ()) -> None:
        for _, number in self.change_all([request]):
            if number not in tolerate:
                raise OSError(number, os.strerror(number))

    def change_all(self, requests: Iterable[bytes]) -> list[tuple[int, int]]:
        """The position and the error number of each request that was refused."""
        refused = []
        numbered = enumerate(requests)
        while batch := [r[:8] + struct.pack("=I", n) + r[12:] for n, r in islice(numbered, BATCH)]:
            with self._lock:
                self._socket.send(b"".join(batch))
                refused += [(HEADER.unpack_from(m)[3], _error_number(m)) for m in self._waiting()]
        return refused

    def get(self, request: bytes) -> bytes:
        with self._lock:
            self._socket.send(request)
            answer = self._socket.recv(READ_SIZE)
        if HEADER.unpack_from(answer)[1] == ERROR:
            raise OSError(_error_number(answer), os.strerror(_error_number(answer)))
        return answer

    def dump(self, request: bytes) -> list[bytes]:
        """Empty for a table that does not exist. Starts again if the kernel says it changed meanwhile."""
        for _ in range(5):
            with self._lock:
                *messages, last = self._dump(request)
            if _error_number(last) not in (0, errno.ENOENT, errno.EAFNOSUPPORT, errno.EOPNOTSUPP):
                raise OSError(_error_number(last), os.strerror(_error_number(last)))
            if not any(HEADER.unpack_from(message)[2] & INTERRUPTED for message in (*messages, last)):
                return messages
        raise OSError(errno.EAGAIN, "the kernel's state keeps changing while it is read")

    def _dump(self, request: bytes) -> Iterator[bytes]:
        self._socket.send(request)
        while True:
            for kind, message in split(self._socket.recv(READ_SIZE)):
                yield message
                if kind in (ERROR, DONE):
                    return

    def _waiting(self) -> Iterator[bytes]:
        try:
            while True:
                yield self._socket.recv(READ_SIZE, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
