"""What a router tells an ingress: a notice when its packet meets a failure, and the answer to its scout.

Both leave at the next wake-up, so that they are no part of the decision or the rescue that caused them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

from fcprouterd.protocol.bucket import Bucket
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.forwarding import scouts, trace
from fcprouterd.protocol.forwarding.detours import seeming_dead
from fcprouterd.protocol.forwarding.scouts import Answer, Notice
from fcprouterd.protocol.forwarding.translate import in_ids, in_tags
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.wire.packet import ANSWER, GUESS, NO_MORE_WAYPOINTS, NOTICE, RETRY, Packet

REPEAT_AFTER = 0.3  # for one flow number
PAIR_RATE, PAIR_BURST = 4.0, 8.0  # a second, for one neighbour's packets of one ingress, egress and policy
NEIGHBOUR_RATE = 100.0
TOTAL_RATE = 500.0
MAX_PAIRS = 4096

DEAD_ENDS = frozenset(("no_path", "policy_no_path", "too_many_failures"))


@dataclass(slots=True)
class _Pair:
    bucket: Bucket = field(default_factory=lambda: Bucket(PAIR_RATE, PAIR_BURST))
    quiet_until: dict[int, float] = field(default_factory=dict)  # by flow number


class Notices:
    def __init__(
        self,
        context: Context,
        maps: Maps,
        origins: Callable[[Packet], Iterator[tuple[Tables, int]]],
        launch: Callable[[Packet, float], None],
    ) -> None:
        self._context = context
        self._maps = maps
        self._origins = origins
        self._launch = launch
        self._pairs: dict[Hashable, _Pair] = {}
        self._neighbours: dict[bytes | None, Bucket] = {}
        self._total = Bucket(TOTAL_RATE, TOTAL_RATE)
        self._unsent: list[Packet] = []

    def reset(self) -> None:
        self._neighbours.clear()

    def tell(self, packet: Packet, policy: bytes, came_by: bytes | None, now: float) -> float:
        """`policy` is the one that the packet came with. Return until when its like need no notice."""
        names = packet.portable
        key = came_by, policy, (names.ingress, names.egress) if names else (packet.ingress, packet.egress)
        pair = self._pairs.get(key)
        if pair is None:
            if len(self._pairs) >= MAX_PAIRS:
                del self._pairs[next(iter(self._pairs))]
            pair = self._pairs[key] = _Pair()
        if now > pair.quiet_until.get(packet.flow, -1.0):
            pair.quiet_until[packet.flow] = now + REPEAT_AFTER
            neighbour = self._neighbours.setdefault(came_by, Bucket(NEIGHBOUR_RATE, NEIGHBOUR_RATE))
            if pair.bucket.take(now) and neighbour.take(now) and self._total.take(now):
                egress = (names or in_tags(packet, self._maps.by_name[packet.map].index)).egress
                self._context.counters.count("notices_sent")
                self._post(packet, NOTICE, Notice(egress, policy, packet.flow).encode(), now)
        return pair.quiet_until[packet.flow]

    def answer(self, scout: Packet, outcome: int, now: float) -> None:
        report = trace.decode(scout.payload)
        names = scout.portable or in_tags(scout, self._maps.by_name[scout.map].index)
        if outcome == scouts.THROUGH and scout.flags & RETRY:
            outcome = scouts.RETRIED
        elif outcome == scouts.THROUGH:
            tables = self._maps.newest_first()[0]
            if (local := in_ids(scout, names, tables.index)) and (dead := seeming_dead(local, tables)):
                passed = not set(report.path).isdisjoint(map(tables.index.node_name, dead))
                outcome = scouts.REACHED if passed else scouts.GUESSED
        left = scouts.NOT_RECORDED if scout.waypoints is None else scout.waypoints
        answer = Answer(outcome, scouts.POLICY_KEPT if scout.policy else left, names.failed + names.suspect)
        self._post(scout, ANSWER, answer.seal(report.token), now)

    def wake(self, now: float) -> None:
        unsent, self._unsent = self._unsent, []
        for packet in unsent:
            if packet.map in self._maps.by_name:
                self._launch(packet, now)

    def _post(self, about: Packet, kind: int, payload: bytes, now: float) -> None:
        if origin := next(self._origins(about), None):
            tables, ingress = origin
            packet = Packet(tables.name, tables.id, ingress, payload, kind, GUESS)
            if about.policy in tables.index.policies:  # what the traffic avoids is not to hear of it
                packet.policy, packet.stage = about.policy, NO_MORE_WAYPOINTS
            self._unsent.append(packet)
            self._context.wake_by(now)
