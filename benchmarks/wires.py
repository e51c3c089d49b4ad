"""Wires with a rate and a queue. The method `lay` of each stands in for `Site.wire`."""

import json
import subprocess
from dataclasses import dataclass

from benchmarks.programs import compiled


@dataclass(frozen=True)
class Shape:
    """Both directions have it. `jitter_ms` is the width of the range that the delay is drawn from."""

    mbit: float
    round_trip_ms: float
    queue_ms: float
    loss: float = 0
    jitter_ms: float = 0

    def __str__(self):
        parts = [
            f"{self.mbit:g} Mbit/s",
            f"{self.round_trip_ms:g} ms round trip",
            f"{self.queue_ms:g} ms queue",
        ]
        parts += [f"{self.loss:.0%} loss each way"] * bool(self.loss)
        parts += [f"each way's delay spread over {self.jitter_ms:g} ms"] * bool(self.jitter_ms)
        return ", ".join(parts)

    def wire(self):
        needs_emulator = self.round_trip_ms or self.loss or self.jitter_ms
        return Emulated(self) if needs_emulator else TokenBucket(self)


class Emulated:
    """Two taps, with line.c between them."""

    def __init__(self, shape):
        self._shape = shape

    def lay(self, site, a, a_interface, a_address, b, b_interface, b_address):
        shape, self._taps = self._shape, [(site[a], a_interface), (site[b], b_interface)]
        words = [shape.mbit * 1e6, shape.queue_ms, shape.round_trip_ms / 2, shape.jitter_ms, shape.loss]
        words += [site[a].pid, a_interface, site[b].pid, b_interface]
        self._line = site.spawn(
            [compiled("line"), *map(str, words)], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        assert self._line.stdout.readline(), "the line did not start"
        addresses = a_address, b_address
        for side, (host, tap) in enumerate(self._taps):
            neighbour = addresses[1 - side].partition("/")[0]
            # The neighbour is permanent, since a lost ARP frame would stop the line for a second.
            host.run(
                f"ip link set {tap} address 02:00:00:00:00:0{side} txqueuelen 10000 up; "
                f"ip addr add {addresses[side]} dev {tap}; "
                f"ip neigh add {neighbour} lladdr 02:00:00:00:00:0{1 - side} dev {tap}"
            )

    def counts(self):
        """`overruns`, and frames that were `late` by a millisecond, are the emulator's own faults."""
        self._line.stdin.write(b"\n")
        counts = json.loads(self._line.stdout.readline())
        for host, tap in self._taps:
            counts["overruns"] += host.ip(f"-s link show {tap}")[0]["stats64"]["tx"]["dropped"]
        return counts


class TokenBucket:
    """The kernel's tbf, which adds no delay but costs little, since bursts cross it whole.

    It is on a bridge between the hosts. On a sender's own interface it would hold that sender's socket back.
    """

    PORTS = "port0", "port1"
    BURST = 128 << 10

    def __init__(self, shape):
        self._shape = shape

    def lay(self, site, a, a_interface, a_address, b, b_interface, b_address):
        self._middle = site["line"]
        self._middle.run("ip link add bridge up type bridge")
        ends = (a, a_interface, a_address), (b, b_interface, b_address)
        for end, port in zip(ends, self.PORTS, strict=True):
            site.wire(*end, "line", port, "")
            self._middle.run(
                f"ip link set {port} master bridge; tc qdisc add dev {port} root tbf "
                f"rate {self._shape.mbit}mbit burst {self.BURST} latency {self._shape.queue_ms}ms"
            )

    def counts(self):
        buckets = [q for q in json.loads(self._middle.run("tc -s -j qdisc show")) if q["kind"] == "tbf"]
        return {
            "carried": sum(q["packets"] for q in buckets),
            "queue_drops": sum(q["drops"] for q in buckets),
        }
