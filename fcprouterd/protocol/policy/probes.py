"""Probes of one route, and what their answers say about it.

    | track (4) | number (4) | map (8) | policy (8) | the route's links, 2 bytes each | MAC (16) |

The answer has the same form with no links, and comes back along the route reversed. The MAC is under
a key of the two ends alone, so a router on the way can lose or delay a probe but cannot answer for it.
"""

from __future__ import annotations

import hmac
import math
import statistics
import struct
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from fcprouterd.netmap.model import TAG_SIZE, Policy
from fcprouterd.protocol.wire.packet import MAX_ROUTE

MAC_SIZE = 16
HISTORY = 250
WINDOWS = (12, 25, 50, HISTORY)  # heavy loss shows in a short window, light loss in a long one
FEWEST_LOSSES = 3
FEWEST_SAMPLES = 10
FIRST_TIMEOUT = 0.4
SHORTEST_TIMEOUT = 0.1

_FIXED = struct.Struct(">II8s8s")


class Probe(NamedTuple):
    track: int
    number: int
    map: bytes
    policy: bytes
    route: tuple[int, ...] = ()

    def seal(self, key: bytes, kind: int) -> bytes:
        body = _FIXED.pack(*self[:4]) + struct.pack(f">{len(self.route)}H", *self.route)
        return body + _mac(key, kind, body)


def _mac(key: bytes, kind: int, body: bytes) -> bytes:
    return hmac.digest(key, bytes([kind]) + body, "sha256")[:MAC_SIZE]


def open_probe(payload: bytes, key: bytes, kind: int) -> Probe | None:
    body, mac = payload[:-MAC_SIZE], payload[-MAC_SIZE:]
    hops, odd = divmod(len(body) - _FIXED.size, 2)
    if odd or not 0 <= hops <= MAX_ROUTE or not hmac.compare_digest(_mac(key, kind, body), mac):
        return None
    track, number, name, policy = _FIXED.unpack_from(body)
    route = struct.unpack_from(f">{hops}H", body, _FIXED.size)
    return Probe(track, number, name, b"" if policy == bytes(TAG_SIZE) else policy, route)


@dataclass(slots=True)
class _Sample:
    sent_at: float
    rtt: float | None = None


class Track:
    """One route, and the fate of its latest probes."""

    def __init__(self, id: int, route: tuple[int, ...], target: int) -> None:
        self.id = id
        self.route = route
        self.target = target  # the router that answers
        self.rtt: float | None = None
        self.outcomes: list[bool] = []  # whether lost, for the probes that have had their time
        self._samples: deque[_Sample] = deque(maxlen=HISTORY)
        self._sent = 0

    def next_number(self, now: float) -> int:
        self._samples.append(_Sample(now))
        self._sent += 1
        return self._sent & 0xFFFFFFFF

    def answered(self, number: int, now: float) -> None:
        age = (self._sent - number) & 0xFFFFFFFF
        if age < len(self._samples) and (sample := self._samples[-1 - age]).rtt is None:
            sample.rtt = now - sample.sent_at

    def review(self, now: float) -> None:
        rtts = [sample.rtt for sample in self._samples if sample.rtt is not None]
        self.rtt = statistics.median(rtts[-FEWEST_SAMPLES:]) if rtts else None
        timeout = FIRST_TIMEOUT if self.rtt is None else max(SHORTEST_TIMEOUT, 2 * self.rtt)
        self.outcomes = [sample.rtt is None for sample in self._samples if now - sample.sent_at > timeout]

    def loss(self, window: int = 50) -> float:
        """One way, taking both directions to be alike."""
        recent = self.outcomes[-window:]
        return 1 - math.sqrt(1 - sum(recent) / len(recent)) if recent else 0.0

    def misses(self, policy: Policy) -> str | None:
        """Which limit the route misses by more than chance, if any."""
        if len(self.outcomes) < FEWEST_SAMPLES:
            return None
        if all(self.outcomes[-FEWEST_SAMPLES:]):
            return "loss"
        if policy.max_loss_ppm is not None:
            allowed = 1 - (1 - policy.max_loss_ppm / 1e6) ** 2
            for recent in (self.outcomes[-window:] for window in WINDOWS):
                expected = allowed * len(recent)
                if sum(recent) >= max(FEWEST_LOSSES, expected + 2 * math.sqrt(expected * (1 - allowed))):
                    return "loss"
        slow = policy.max_rtt_us is not None and self.rtt is not None and self.rtt > policy.max_rtt_us / 1e6
        return "rtt" if slow else None

    def meets(self, policy: Policy) -> bool:
        """With a margin: between this and `misses` lies the hysteresis."""
        if len(self.outcomes) < FEWEST_SAMPLES or self.rtt is None or self.misses(policy):
            return False
        clean = policy.max_loss_ppm is None or self.loss() <= policy.max_loss_ppm / 2e6
        return clean and (policy.max_rtt_us is None or self.rtt <= 0.9 * policy.max_rtt_us / 1e6)
