"""Applying a policy to a packet at its ingress: count, drop, limit, constrain, route, duplicate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from fcprouterd.netmap.model import Policy
from fcprouterd.protocol.bucket import Bucket
from fcprouterd.protocol.context import Context
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.maps.held import Maps
from fcprouterd.protocol.maps.tables import Tables
from fcprouterd.protocol.policy.disjoint import Route
from fcprouterd.protocol.policy.monitor import PROBE_INTERVAL, Monitor
from fcprouterd.protocol.policy.probes import Probe, Track, open_probe
from fcprouterd.protocol.wire.ip import VNET
from fcprouterd.protocol.wire.packet import (
    NO_MORE_WAYPOINTS,
    NOTICES,
    PROBE,
    PROBE_REPLY,
    SAME_EXIT,
    UNHELD,
    Packet,
)

RATE_BURST = 0.05  # seconds' worth
SMALLEST_BURST = 16_384
MAX_PROBED = 32  # pairs of policy and egress; traffic past this keeps its constraints, unwatched
MAX_MONITORS = 4096
IDLE_AFTER = 30.0


@dataclass(slots=True)
class Account:
    """One policy's traffic at this ingress. It is kept by name, across maps."""

    packets: int = 0
    bytes: int = 0
    dropped: int = 0
    unwatched: int = 0
    bucket: Bucket | None = None


@dataclass(slots=True)
class Rule:
    policy: Policy
    fingerprint: bytes  # empty if later routers need not know the policy
    account: Account

    def admit(
        self, frames: list[bytes], refuse: Callable[[str, bytes, float], None], now: float
    ) -> list[bytes]:
        account, admitted = self.account, []
        for frame in frames:
            size = len(frame) - VNET
            account.packets += 1
            account.bytes += size
            if self.policy.drop or (account.bucket and not account.bucket.take(now, size)):
                account.dropped += 1
                refuse("policy_drop" if self.policy.drop else "policy_rate", frame, now)
            else:
                admitted.append(frame)
        return admitted


def fingerprint_of(tables: Tables, policy: Policy) -> bytes:
    constrains = policy.avoid_routers or policy.avoid_links or policy.via or policy.minimize != "cost"
    return tables.index.fingerprints[policy.name] if constrains else b""


class Gateway:
    def __init__(
        self,
        context: Context,
        maps: Maps,
        launch: Callable[[Packet, float], None],
        way_of: Callable[[Packet], Route],
    ) -> None:
        """`way_of` gives what a failure that lasts has made of a packet's planned route."""
        self._context = context
        self._maps = maps
        self._launch = launch
        self._way_of = way_of
        self.accounts: dict[str, Account] = {}
        self.monitors: dict[tuple[str, bytes], Monitor] = {}  # by policy and egress tag
        self._probed: dict[tuple[str, bytes], Monitor] = {}
        self._tick_at = math.inf

    def reset(self) -> None:
        names = {policy.name for tables in self._maps.held for policy in tables.netmap.policies}
        self.accounts = {name: account for name, account in self.accounts.items() if name in names}
        self.monitors = {key: monitor for key, monitor in self.monitors.items() if key[0] in names}
        self._probed = {key: monitor for key, monitor in self._probed.items() if key[0] in names}

    def rule(self, tables: Tables, policy: Policy) -> Rule:
        account = self.accounts.setdefault(policy.name, Account())
        rate = policy.rate_bps and policy.rate_bps / 8
        if rate != (account.bucket and account.bucket.rate):
            account.bucket = Bucket(rate, max(rate * RATE_BURST, SMALLEST_BURST)) if rate else None
        return Rule(policy, fingerprint_of(tables, policy), account)

    def apply(self, rule: Rule, tables: Tables, packet: Packet, now: float) -> list[Packet]:
        """Return the packet, or the two copies of it, to forward."""
        policy = rule.policy
        packet.policy = rule.fingerprint
        if not policy.duplicate and policy.max_rtt_us is None and policy.max_loss_ppm is None:
            return [packet]
        monitor = self._monitor(tables, policy, packet.egress, now)
        if monitor is None:
            rule.account.unwatched += packet.count
            return [packet]
        monitor.used_at, monitor.tos, monitor.flow = now, packet.tos, packet.flow
        if policy.duplicate and packet.flags & NOTICES and packet.egress in tables.index.shared:
            packet.flags |= SAME_EXIT
        copies = [packet, packet.copy()] if policy.duplicate and len(monitor.tracks) > 1 else [packet]
        for copy, track in zip(copies, monitor.tracks, strict=False):
            copy.route = track.route
        return copies

    def steer_trace(self, tables: Tables, policy: Policy, packet: Packet) -> None:
        packet.policy = fingerprint_of(tables, policy)
        monitor = self.monitors.get((policy.name, tables.index.node_tags[packet.egress]))
        if monitor and monitor.tables is tables and monitor.tracks:
            packet.route = monitor.tracks[0].route

    def replan(self, packet: Packet, dead: list[int]) -> Route:
        """A route round the suspects, in place of the packet's planned one. If none, its exit to keep to."""
        for monitor in self.monitors.values():
            if (
                (monitor.tables.name, monitor.egress) == (packet.map, packet.egress)
                and fingerprint_of(monitor.tables, monitor.policy) == packet.policy
                and any(track.route == packet.route for track in monitor.tracks)
                and (route := monitor.around(packet.route, packet.suspect, dead))
            ):
                return route
        return packet.route[-1:] if packet.flags & SAME_EXIT else ()

    def _monitor(self, tables: Tables, policy: Policy, egress: int, now: float) -> Monitor | None:
        key = policy.name, tables.index.node_tags[egress]
        monitor = self.monitors.get(key)
        if monitor and monitor.tables is tables:
            return monitor
        limited = policy.max_rtt_us is not None or policy.max_loss_ppm is not None
        if limited and key not in self._probed and len(self._probed) >= MAX_PROBED and not policy.duplicate:
            return None
        if len(self.monitors) >= MAX_MONITORS and key not in self.monitors:
            del self.monitors[next(old for old in self.monitors if old not in self._probed)]
        blamed = monitor.blamed if monitor else {}
        monitor = self.monitors[key] = Monitor(self._context, tables, policy, egress, blamed, now)
        self._probed.pop(key, None)
        if limited and len(self._probed) < MAX_PROBED:
            self._probed[key] = monitor
            self._tick_at = min(self._tick_at, now)
            self._context.wake_by(now)
        return monitor

    def wake(self, now: float) -> None:
        if now >= self._tick_at:
            for key, monitor in list(self._probed.items()):
                if now - monitor.used_at > IDLE_AFTER:
                    del self._probed[key], self.monitors[key]
                elif monitor.tables.name in self._maps.by_name:
                    monitor.tick(self._send_probe, now)
            self._tick_at = now + PROBE_INTERVAL if self._probed else math.inf
        self._context.wake_by(self._tick_at)

    def _send_probe(self, monitor: Monitor, track: Track, now: float) -> None:
        """Probes are not held: they must show the loss that resending hides while its budget lasts."""
        tables = monitor.tables
        policy = fingerprint_of(tables, monitor.policy)
        way = self._way_of(Packet(tables.name, tables.id, monitor.egress, route=track.route, policy=policy))
        if tables.index.visited(tables.id, way)[-1] != track.target:
            way = track.route
        route = tuple(link for link in way if link in tables.netmap.link_by_id)
        probe = Probe(track.id, track.next_number(now), tables.name, policy, route)
        payload = probe.seal(self._key(tables, track.target, sending=True), PROBE)
        packet = Packet(
            tables.name, tables.id, track.target, payload, PROBE, UNHELD, tos=monitor.tos, flow=monitor.flow
        )
        packet.route, packet.policy = route, policy
        packet.stage = 0 if track in monitor.tracks else NO_MORE_WAYPOINTS
        self._launch(packet, now)

    def take_probe(self, packet: Packet, origins: Iterable[tuple[Tables, int]], now: float) -> None:
        for tables, sender in origins:
            if probe := open_probe(packet.payload, self._key(tables, sender, sending=False), packet.kind):
                if packet.kind == PROBE:
                    self._answer(probe, packet, tables, sender, now)
                else:
                    self._note_answer(probe, tables.index.node_tags[sender], now)
                return
        raise Drop("bad_probe")

    def _answer(self, probe: Probe, asked: Packet, tables: Tables, sender: int, now: float) -> None:
        payload = probe._replace(route=()).seal(self._key(tables, sender, sending=True), PROBE_REPLY)
        packet = Packet(
            tables.name, tables.id, sender, payload, PROBE_REPLY, UNHELD, tos=asked.tos, flow=asked.flow
        )
        packet.policy, packet.stage = probe.policy, NO_MORE_WAYPOINTS
        if probe.map == tables.name:
            packet.route = probe.route[::-1]
        self._launch(packet, now)

    def _note_answer(self, probe: Probe, sender: bytes, now: float) -> None:
        for monitor in self._probed.values():
            for track in monitor.probed():
                if track.id == probe.track and monitor.tables.index.node_tags[track.target] == sender:
                    track.answered(probe.number, now)

    def _key(self, tables: Tables, peer: int, *, sending: bool) -> bytes:
        assert tables.key
        key = tables.netmap.router_by_id[peer].key
        return self._context.secrets.derive(b"fcp probe 1", tables.key, key, sending=sending)
