"""Delay, jitter, loss and rate for kernels without netem.

A filter turns the frames that one end of a wire sends into a tap. The relay reads them there, and
when each is due sends it on the same wire, marked so that the filter lets it by. So any protocol
crosses it, and carrier, addresses and blackholes stay the wire's own.
"""

from __future__ import annotations

import contextlib
import fcntl
import heapq
import itertools
import os
import random
import resource
import select
import socket
import struct
import time
from collections.abc import Sequence
from pathlib import Path

from fcprouterd.lab.record.state import Shape
from fcprouterd.lab.site.tc import QUEUE_SECONDS, RELAYED
from fcprouterd.lab.system import channel, linux
from fcprouterd.lab.system.processes import Process
from fcprouterd.netmap.errors import FcpError
from fcprouterd.service import abi

MAX_QUEUED = 32 << 20  # bytes, for each direction
_FRAME_OVERHEAD = 200  # what Python spends on a waiting frame
_BURST = 64
_TUNSETIFF, _TUNSETIFINDEX = (abi.tun_ioctl(abi.HERE.write, number) for number in (202, 218))
_IFF_TAP, _IFF_NO_PI = 0x2, 0x1000


class Schedule:
    """When each frame of one direction leaves. No I/O."""

    def __init__(self, shape: Shape, chance: random.Random) -> None:
        self.shape, self._chance = shape, chance
        self.queued = 0
        self._busy_until = 0.0

    def admit(self, size: int, now: float) -> float | None:
        """None for a frame that is lost. Call `sent` for any other."""
        shape = self.shape
        if self.queued > MAX_QUEUED or (shape.loss and self._chance.random() < shape.loss):
            return None
        if shape.rate:
            if self._busy_until - now > max(QUEUE_SECONDS, 4 * size * 8 / shape.rate):
                return None
            self._busy_until = now = max(now, self._busy_until) + size * 8 / shape.rate
        self.queued += size + _FRAME_OVERHEAD
        jitter = self._chance.uniform(-shape.jitter, shape.jitter) if shape.jitter else 0.0
        return now + max(0.0, shape.delay + jitter) / 1000

    def sent(self, size: int) -> None:
        self.queued -= size + _FRAME_OVERHEAD

    def reshape(self, shape: Shape, now: float) -> None:
        self.shape, self._busy_until = shape, min(self._busy_until, now + QUEUE_SECONDS)


class _Direction:
    """Its socket closes when the last waiting frame lets go of it."""

    def __init__(self, interface: str, tap: str, tap_index: int) -> None:
        self.schedule = Schedule(Shape(), random.Random())
        self.wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        self.wire.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, RELAYED)
        self.wire.bind((interface, 0))
        self.tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        try:
            fcntl.ioctl(self.tap, _TUNSETIFINDEX, struct.pack("i", tap_index))
            fcntl.ioctl(self.tap, _TUNSETIFF, struct.pack("16sH22x", tap.encode(), _IFF_TAP | _IFF_NO_PI))
            with contextlib.suppress(FileNotFoundError):  # or the tap would send frames of its own
                Path(f"/proc/sys/net/ipv6/conf/{tap}/disable_ipv6").write_text("1")
        except OSError:
            os.close(self.tap)
            raise

    def send(self, frame: bytes) -> None:
        self.schedule.sent(len(frame))
        for _ in range(2):  # the first send after a repair only reports that the wire had been down
            with contextlib.suppress(OSError):
                self.wire.send(frame)
                return


class Relay:
    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._by_index: dict[int, _Direction] = {}
        self._by_tap: dict[int, _Direction] = {}
        self._waiting: list[tuple[float, int, _Direction, bytes]] = []
        self._order = itertools.count()
        self._poll = select.epoll()
        self._poll.register(listener, select.EPOLLIN)

    def run(self) -> None:
        waiting = self._waiting
        while True:
            while waiting and waiting[0][0] <= time.monotonic():
                _, _, direction, frame = heapq.heappop(waiting)
                direction.send(frame)
            # epoll alone counts in whole milliseconds.
            select.select(
                [self._poll], [], [], max(0.0, waiting[0][0] - time.monotonic()) if waiting else None
            )
            for descriptor, _ in self._poll.poll(0):
                if descriptor in self._by_tap:
                    self._read(self._by_tap[descriptor])
                elif descriptor == self._listener.fileno():
                    channel.answer(self._listener, {"shape": self._shape, "forget": self._forget})

    def _read(self, direction: _Direction, most: int = _BURST) -> None:
        for _ in range(most):
            try:
                frame = os.read(direction.tap, 1 << 17)
            except BlockingIOError:
                return
            except OSError:  # someone deleted the tap
                with contextlib.suppress(FileNotFoundError):
                    self._poll.unregister(direction.tap)
                return
            if (due := direction.schedule.admit(len(frame), time.monotonic())) is not None:
                heapq.heappush(self._waiting, (due, next(self._order), direction, frame))

    def _shape(self, node: list[int], interface: str, tap: str, index: int, shape: list[float]) -> None:
        if index not in self._by_index:
            if not Process(*node).alive:
                raise FcpError("the process that held this node has been killed")
            with linux.visiting(node[0]):
                direction = _Direction(interface, tap, index)
            self._by_index[index] = self._by_tap[direction.tap] = direction
            self._poll.register(direction.tap, select.EPOLLIN)
        delay, jitter, loss, rate = shape
        self._by_index[index].schedule.reshape(Shape(delay, jitter, loss, int(rate)), time.monotonic())

    def _forget(self, index: int) -> None:
        if direction := self._by_index.pop(index, None):
            self._read(direction, 1 << 16)
            del self._by_tap[direction.tap]
            os.close(direction.tap)


def main(argv: Sequence[str]) -> None:
    """The keeper's child. Its socket's path is the one argument."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with contextlib.suppress(PermissionError):  # a wire does not wait for its turn
        os.nice(-10)
    Relay(channel.listen(Path(argv[0]))).run()
