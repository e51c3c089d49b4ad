"""Traffic between namespaces: a flood of UDP, a TCP flow and a ping. Each ends with its `with` block."""

import json
import re
import socket
import struct
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from benchmarks.programs import compiled

MAX_SECONDS = 600


@dataclass(frozen=True)
class End:
    """An address in the network of process `pid`. `socket(family, kind)` makes a socket there."""

    pid: int
    address: str
    socket: Callable


class _Process(ExitStack):
    def _start(self, *words):
        self._process = self.enter_context(
            subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, text=True)
        )
        self.callback(self._process.kill)


class Flood(_Process):
    """flood.c between pairs of ends, sending from the moment that this returns.

    `rate` is packets a second for all pairs together, and 0 is as fast as it can. `size` is the UDP payload.
    """

    def __init__(self, pairs, seconds, rate, flows, size=64, tick_ms=0.5, quiet=0.2):
        super().__init__()
        ends = [word for pair in pairs for end in pair for word in (end.pid, end.address)]
        self._start(compiled("flood"), seconds, rate, flows, size, tick_ms, quiet, *ends)
        assert self._process.stdout.readline(), "the flood did not start"

    def wait_until_sent(self):
        self._process.stdout.readline()

    def result(self):
        """`offered` and `delivered` are rates. The latter leaves out what came after the sending stopped."""
        counts = json.loads(self._process.stdout.read())
        return counts | {
            "lost": counts["sent"] - counts["arrived"],
            "offered": counts["sent"] / counts["seconds"],
            "delivered": counts["in_time"] / counts["seconds"],
        }


class Ping(_Process):
    """It starts at once, but only the echoes of the `seconds` that follow `after` count."""

    INTERVAL = 0.05

    def __init__(self, source, sink, seconds, after=0):
        super().__init__()
        self._skipped, self._count = round(after / self.INTERVAL), round(seconds / self.INTERVAL)
        options = (
            f"-n -i {self.INTERVAL} -c {self._skipped + self._count} -W 1 -I {source.address} {sink.address}"
        )
        self._start("nsenter", "-t", source.pid, "-n", "ping", *options.split())
        # A full pipe would stop a long ping.
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        self._output = self._process.stdout.read()

    def result(self):
        """The share that was answered, and the mean round trip."""
        self._reader.join()
        answers = re.findall(r"seq=(\d+) .*time=([\d.]+)", self._output)
        times = {number: float(ms) for number, ms in answers if int(number) > self._skipped}
        return {
            "answered": len(times) / self._count,
            "rtt_ms": sum(times.values()) / len(times) if times else None,
        }


class Tcp(ExitStack):
    """A connection that sends all it can after `start`. `received` counts the bytes that the sink has read.

    Unlike iperf3, it can be read at any moment, and has no second connection for an overload to break.
    """

    CHUNK = 256 << 10
    INFO = struct.Struct("68xI28xI")  # tcpi_rtt and tcpi_total_retrans of struct tcp_info

    def __init__(self, source, sink, control):
        super().__init__()
        self.received = 0
        listener, self._sender = (
            self.enter_context(end.socket(socket.AF_INET, socket.SOCK_STREAM)) for end in (sink, source)
        )
        for each, end in ((listener, sink), (self._sender, source)):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control.encode())
            # Closing discards what is unsent, so that it is no load on what is measured next.
            each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            each.settimeout(60)
            each.bind((end.address, 0))
        listener.listen()
        self._sender.connect(listener.getsockname())
        self._sender.settimeout(None)
        self._receiver = self.enter_context(listener.accept()[0])

    def start(self):
        for work, each in ((self._send, self._sender), (self._receive, self._receiver)):
            thread = threading.Thread(target=work, daemon=True)
            thread.start()
            self.callback(self._stop, thread, each)
        return self

    def info(self):
        info = self._sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, self.INFO.size)
        microseconds, retransmitted = self.INFO.unpack(info)
        return {"rtt_ms": microseconds / 1e3, "retransmitted": retransmitted}

    def _send(self):
        chunk, end = bytes(self.CHUNK), time.monotonic() + MAX_SECONDS
        with suppress(OSError):
            while time.monotonic() < end:
                self._sender.sendall(chunk)

    def _receive(self):
        buffer = bytearray(self.CHUNK)
        with suppress(OSError):
            while size := self._receiver.recv_into(buffer):
                self.received += size

    @staticmethod
    def _stop(thread, each):
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        thread.join()
