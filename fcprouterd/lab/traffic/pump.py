"""The process behind a Stream: it sends numbered packets on time, and writes down each arrival.

It is a process of its own so that nothing its caller does can break its pace. It is run by its path and
imports only the standard library, so it starts in a few milliseconds. Closing its standard input stops it.
"""

from __future__ import annotations

import contextlib
import json
import mmap
import os
import select
import socket
import struct
import sys
import time

HEADER = struct.Struct("!8sQ")  # the stream's own token, and the packet's number
CATCH_UP = 0.1  # after a longer stall the missed packets are not sent, which would be a burst
LINGER = 0.25  # after the last arrival, for copies

SENT, ARRIVED, DUPLICATED, REFUSED, HIGHEST, DAMAGED = range(6)
_TOTALS = 8 * 8
_SO_TIMESTAMPNS = 35  # the socket module does not name it
_TIMESPEC = struct.Struct("@ll")


class Ledger:
    """What became of each packet, in memory that another process may read. Times are in seconds."""

    def __init__(self, capacity: int, descriptor: int = -1) -> None:
        memory = memoryview(mmap.mmap(descriptor, self.size(capacity)))
        times, flags = _TOTALS + 8 * capacity, _TOTALS + 16 * capacity
        self.capacity = capacity
        self.totals = memory[:_TOTALS].cast("q")
        self.sent_at = memory[_TOTALS:times].cast("d")
        self.arrived_at = memory[times:flags].cast("d")
        self.copies = memory[flags : flags + capacity]
        self.overtaken = memory[flags + capacity :]

    @staticmethod
    def size(capacity: int) -> int:
        return _TOTALS + 18 * capacity

    def send(self, now: float) -> int:
        number = self.totals[SENT]
        self.sent_at[number] = now
        self.totals[SENT] = number + 1
        return number

    def arrive(self, number: int, now: float) -> None:
        if self.copies[number]:
            self.totals[DUPLICATED] += 1
        else:
            self.arrived_at[number] = max(now, self.sent_at[number])
            self.overtaken[number] = number < self.totals[HIGHEST]
            self.totals[HIGHEST] = max(number, self.totals[HIGHEST])
            self.totals[ARRIVED] += 1
        self.copies[number] = min(255, self.copies[number] + 1)


class _Pump:
    def __init__(
        self, sender: int, receiver: int, memory: int, capacity: int, size: int, address: str, port: int
    ) -> None:
        self.sender, self.receiver = socket.socket(fileno=sender), socket.socket(fileno=receiver)
        self.sender.setblocking(False)
        self.receiver.setblocking(False)
        self.receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.ledger = Ledger(capacity, memory)
        self.destination = address, port
        self.token = os.urandom(8)
        self.filling = os.urandom(size - HEADER.size)
        self.wall_offset = time.time() - time.monotonic()

    def send(self) -> None:
        number = self.ledger.send(time.monotonic())
        try:
            self.sender.sendto(HEADER.pack(self.token, number) + self.filling, self.destination)
        except OSError:  # having no route is one way to lose a packet
            self.ledger.totals[REFUSED] += 1

    def receive(self) -> None:
        """The kernel stamps each arrival, so the time it waits for this process is not in its delay."""
        before, wall, after = time.monotonic(), time.time(), time.monotonic()
        if after - before < 20e-6:  # not preempted in between
            self.wall_offset = wall - before
        with contextlib.suppress(BlockingIOError):
            for _ in range(4096):
                data, stamps, _, _ = self.receiver.recvmsg(65_536, socket.CMSG_SPACE(_TIMESPEC.size))
                if len(data) < HEADER.size or not data.startswith(self.token):
                    continue
                number = HEADER.unpack_from(data)[1]
                if number >= self.ledger.totals[SENT] or data[HEADER.size :] != self.filling:
                    self.ledger.totals[DAMAGED] += 1
                    continue
                seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
                self.ledger.arrive(number, seconds + nanoseconds / 1e9 - self.wall_offset)

    def run(self, rate: float) -> None:
        totals, due = self.ledger.totals, time.monotonic()
        while totals[SENT] < self.ledger.capacity:
            now = time.monotonic()
            due = max(due, now - CATCH_UP)
            while due <= now and totals[SENT] < self.ledger.capacity:
                self.send()
                due += 1 / rate
            self.receive()
            if select.select([sys.stdin], [], [], max(0.0, min(due - time.monotonic(), 0.02)))[0]:
                return

    def drain(self, patience: float) -> None:
        totals = self.ledger.totals
        heard, since = -1, 0.0
        while True:
            now = time.monotonic()
            self.receive()
            if totals[ARRIVED] != heard:
                heard, since = totals[ARRIVED], time.monotonic()
            elif now - since >= (min(LINGER, patience) if heard == totals[SENT] else patience):
                return
            time.sleep(0.01)


def main() -> None:
    options = json.loads(sys.argv[1])
    with contextlib.suppress(OSError):
        os.nice(-10)  # the instrument should not be what a busy machine delays
    pump = _Pump(*options["pump"])
    pump.run(options["rate"])
    pump.drain(options["patience"])


if __name__ == "__main__":
    main()
