"""One end of one link: joins keys, liveness, holding and acknowledging, and owns their timers."""

from __future__ import annotations

import math
from collections.abc import Callable

from fcprouterd.protocol.context import Context
from fcprouterd.protocol.forwarding.shortcuts import Onward
from fcprouterd.protocol.link import datagram
from fcprouterd.protocol.link.datagram import ANSWER, FRAME, HEARS, HOLDING, LEAVING, SIZE_PROBE, Hello
from fcprouterd.protocol.link.inbound import Inbound
from fcprouterd.protocol.link.keying import Keying, Keys, Slot
from fcprouterd.protocol.link.labels import Labels
from fcprouterd.protocol.link.liveness import DOWN, UP, Liveness, admits
from fcprouterd.protocol.link.loss import LossMeter
from fcprouterd.protocol.link.outbound import MAX_RESENDS, Held, Outbound
from fcprouterd.protocol.link.roundtrip import ACK_DELAY, RoundTrip
from fcprouterd.protocol.link.session import Session
from fcprouterd.protocol.link.size import SMALLEST, Size
from fcprouterd.protocol.outputs import Send
from fcprouterd.protocol.wire.packet import Packet, encode_header

MISSED_HELLOS = 3
ACK_EVERY = 512  # datagrams; bounds what the neighbour holds when timers are late
PATIENCE = 1.0  # how long a link may be silent before packets with no other path stop waiting for it
MIN_HOLD_AGE = 4.0
OWN_QUEUE = 3000  # bytes; with less of ours queued, a longer round trip is jitter or somebody else's queue
REST = 0.5  # between the chores of a link that is up and holds nothing
INTERVALS = (0.001, 60.0)  # what a neighbour may claim
NEVER = math.inf

# Given the link, a held packet and whether the link has surely failed, forward the packet again.
# Return False if its best way is still this link.
Rescue = Callable[["Adjacency", Packet, bool, float], bool]


class Adjacency:
    """native/link.c and native/hellos.c repeat the usual cases of `carry`, `receive` and `wake`."""

    __slots__ = (
        *("tag", "condition", "due", "sent", "received", "peer_maps", "outbound", "inbound", "round_trip"),
        *("size", "_context", "_session", "_peer_holds", "_peer_interval", "_peer_time", "_peer_time_at"),
        *("_origin", "_last_time", "_echoed", "_horizon", "_heard_at", "_waiting_since", "_ack_at", "_acked"),
        *("_hello_at", "_rest_until", "_size_seen", "labels", "__dict__"),
    )

    def __init__(
        self, context: Context, slots: dict[int, Slot], rescue: Rescue, network: str, tag: bytes, now: float
    ) -> None:
        self.tag = tag
        self.neighbour = ""
        self.ordinal = 0
        self.local_endpoint: str | None = None
        self.remote_endpoint: str | None = None
        self.condition = DOWN
        self.peer_maps: tuple[bytes, ...] = ()
        self.due = NEVER
        self.sent = self.received = 0  # packets
        self.keying = Keying(context, slots, network, tag)
        self.liveness = Liveness(now)
        self.outbound = Outbound(context)
        self.inbound = Inbound(context.counters)
        self.labels = Labels(context.shortcuts.forget)
        self.round_trip = RoundTrip()
        self.size = Size()
        self.loss = LossMeter()
        self._context = context
        self._rescue = rescue
        self._session: Session | None = None
        self._peer_epoch = b""
        self._peer_interval = context.settings.hello_interval
        self._peer_holds = True
        self._origin = now - 1  # a hello's time counts from here, and 0 means none
        self._last_time = 0  # of our latest hello
        self._echoed = 0  # the latest of our hellos that the neighbour has heard
        self._horizon = 0  # the furthest of our datagrams that the neighbour has reported on
        self._peer_time = 0
        self._peer_time_at = self._heard_at = self._probed_at = -NEVER
        self._waiting_since = now  # for a sign that our datagrams arrive
        self._suspected_after = 0  # a hello later than this must be echoed to clear the suspicion
        self._hello_at = self._rest_until = now
        self._ack_at = NEVER
        self._acked = 0
        self._size_seen = 0

    @property
    def state(self) -> str:
        return self.liveness.state

    @property
    def _dead_interval(self) -> float:
        return (MISSED_HELLOS + 0.1) * self._peer_interval

    # Packets

    def send(self, packet: Packet, now: float) -> None:
        self.carry(packet, self._header(packet, now), packet.payload, now)

    def shortcut(self, packet: Packet, now: float) -> Onward | None:
        """A way to send more packets like this one, which has just been sent."""
        until = self.labels.sent_until(packet) if self._context.settings.labels else NEVER
        if now > until:
            return None
        header, model = self._header(packet, now), packet.copy()
        model.payload = b""
        header = header[: len(header) - len(packet.spare_identifiers)]
        return Onward(until, self.carry, model, header, bool(packet.failed or packet.suspect))

    def _header(self, packet: Packet, now: float) -> bytes:
        if (packet.failed or packet.suspect) and self._context.settings.labels:
            return encode_header(packet, *self.labels.choose(packet, now))
        return encode_header(packet)

    def carry(self, packet: Packet, header: bytes, payload: bytes, now: float) -> None:
        """`packet` may be a shortcut's model, so only the header knows the count."""
        session = self._session
        assert session, "forwarding never chooses a link that is DOWN"
        data = header + payload
        room = self.size.size - datagram.OVERHEAD
        pieces = -(-len(data) // room)
        if not self.outbound.held:
            self._waiting_since = now
            self._wake_by(now + self.round_trip.timeout)
        first = self.outbound.add(packet, header, payload, pieces, room, now)
        self._acked = ack = self.inbound.ack
        if pieces == 1:
            send = Send(self.tag, session.seal(FRAME.pack(0, 1, first, ack) + data), 0, packet.tos)
        else:
            send = Send(self.tag, session.seal_pieces(data, room, first, ack), self.size.size, packet.tos)
        self._context.outbox.append(send)
        self.sent += header[2]

    def receive(self, slot: Slot, frame: bytes, marked: bool, now: float) -> tuple[bytes, bool] | None:
        """Take an authentic, fresh frame. If it completes a packet, return that and its ECN mark."""
        if slot.pending:
            self._activate(slot, now)
        self._heard_at = now
        number, pieces, sequence, ack = FRAME.unpack_from(frame)
        if not self.liveness.hears and self.liveness.carrier:
            self.liveness.hears = True
            self.greet(now)
            self._settle(now)
        if not pieces:
            self._take_hello(datagram.decode_hello(frame), len(frame), now)
            return None
        if self.outbound.held and self.outbound.acknowledge(ack):
            self._waiting_since = now
        if self._peer_holds:
            if self._context.leaving or self.inbound.ack - self._acked > ACK_EVERY:
                self.greet(now)
            elif self._ack_at == NEVER:
                self.greet(now + ACK_DELAY)
        return self.inbound.receive(number, pieces, sequence, frame[FRAME.size :], marked, now)

    # What the host and the map say

    def allow(self, keys: list[Keys], now: float) -> None:
        self.keying.allow(keys)
        self._rest_until = now
        self._follow_keying(now)
        self.greet(now)

    def set_carrier(self, up: bool, now: float) -> None:
        if up != self.liveness.carrier:
            self.liveness.carrier = up
            self.liveness.hears = self.liveness.is_heard = False
            self._settle(now)
            self.keying.hurry()
            self.greet(now)

    def set_ceiling(self, size: int, now: float) -> bool:
        if changed := self.size.limit(size, now):
            self._resend_oversized(now)
            self._wake_by(self.size.due)
        return changed

    def suspect(self, reason: str, now: float) -> None:
        if not self.liveness.suspicion and self.liveness.down_since is None:
            self.liveness.suspicion = reason
            self._suspected_after = self._last_time
            self._context.counters.count("suspicions")
            self._settle(now)
            self._rescue_held(now)
            self._wake_by(now)

    def greet(self, when: float) -> None:
        """Send a hello no later than `when`."""
        self._ack_at = min(self._ack_at, when)
        self._wake_by(when)

    def announce(self, now: float) -> int:
        """Send a hello that asks for an answer. Return what to ask `has_heard`."""
        self._send_hello(now, ANSWER)
        return self._last_time

    def has_heard(self, announcement: int) -> bool:
        return self._echoed >= announcement

    def finish_handshake(self, slot: Slot, response: bytes, now: float) -> None:
        self._send_hello(now, ANSWER, session=self.keying.finish(slot, response))

    # Hellos

    def _send_hello(
        self, now: float, flags: int = 0, *, pad_to: int = 0, session: Session | None = None
    ) -> None:
        context = self._context
        known = session is None
        session = session or self._session
        if session is None or not self.liveness.carrier:
            return
        flags |= HEARS * self.liveness.hears | LEAVING * context.leaving | HOLDING * context.settings.hold
        self._last_time = max(self._last_time + 1, int((now - self._origin) * 1e6))
        interval = int(context.settings.hello_interval * 1e6)
        sent, floor, time, maps = self.outbound.next, self.outbound.floor, self._last_time, context.map_names
        if known:
            ack, (horizon, gaps) = self.inbound.ack, self.inbound.report()
            echo, delay = self._peer_time, int(min(now - self._peer_time_at, 4000) * 1e6)
            seen, labels = self._size_seen, self.labels.take_acknowledgements()
            hello = Hello(
                flags, sent, ack, floor, horizon, time, echo, delay, interval, seen, maps, gaps, labels
            )
            self._ack_at, self._acked, self._size_seen = NEVER, ack, 0
        else:
            # A new session may lead to a restarted neighbour, to which our acknowledgements would be lies.
            hello = Hello(flags, sent, 0, floor, 0, time, 0, 0, interval, maps=maps)
        if flags & ANSWER:
            self._probed_at = now
        frame = hello.encode().ljust(pad_to - datagram.SEALING, b"\0")
        context.outbox.append(Send(self.tag, session.seal(frame)))
        context.counters.counts["hellos_sent" if now >= self._hello_at else "acks_sent"] += 1

    def _take_hello(self, hello: Hello, length: int, now: float) -> None:
        if hello.flags & SIZE_PROBE:
            self._size_seen = max(self._size_seen, min(length + datagram.SEALING, 0xFFFF))
        if hello.flags & ANSWER:
            self.greet(now)
        if hello.size_seen:
            self.size.confirm(hello.size_seen, now)
        if hello.labels:
            self.labels.acknowledged(hello.labels)
        if hello.time <= self._peer_time:
            return  # overtaken by a later one
        self.inbound.note_sender(hello.floor, hello.sent, now)
        self._peer_time, self._peer_time_at = hello.time, now
        self._peer_interval = min(max(hello.interval / 1e6, INTERVALS[0]), INTERVALS[1])
        self._peer_holds = bool(hello.flags & HOLDING)
        if hello.maps != self.peer_maps:
            self.peer_maps = hello.maps
            self._context.shortcuts.forget()

        liveness = self.liveness
        facts = liveness.keyed, liveness.is_heard, liveness.leaving, liveness.suspicion
        if self._echoed < hello.echo <= self._last_time:
            self._echoed = hello.echo
            self._waiting_since = now
            self.round_trip.sample(max(0.0, now - self._origin - (hello.echo + hello.echo_delay) / 1e6), now)
            if hello.echo > self._suspected_after:
                liveness.suspicion = ""
        liveness.keyed = self._session is not None
        liveness.is_heard = bool(hello.flags & HEARS)
        liveness.leaving = bool(hello.flags & LEAVING)
        if facts != (liveness.keyed, liveness.is_heard, liveness.leaving, liveness.suspicion):
            self._settle(now)
        if hello.horizon > self._horizon:
            self._horizon, self._waiting_since = hello.horizon, now
        if self.outbound.held:
            self.outbound.acknowledge(hello.ack)
            if hello.gaps:
                self._fill_gaps(hello, now)

    def _fill_gaps(self, hello: Hello, now: float) -> None:
        outbound = self.outbound
        lost = outbound.take_report(hello.horizon, hello.gaps)
        congested = outbound.in_flight * self.round_trip.queued_share >= OWN_QUEUE
        for entry, missing in lost:
            # A resend counts as lost only once something sent after it is known to have arrived.
            unproven = entry.resends and self._origin + self._echoed / 1e6 < entry.sent_at
            if unproven or now - entry.sent_at < self.round_trip.reordering:
                continue
            large = len(entry.packet.payload) > SMALLEST // 2
            if large and entry.resends:
                self.size.doubt(now)
                self._wake_by(self.size.due)
            if large and self.size.searching:
                continue
            # This hello moves the neighbour past what is given up, or asks after a resend.
            self.greet(now + ACK_DELAY)
            if congested and not entry.met_outage:
                outbound.give_up(entry, "congestion")
            elif entry.resends < MAX_RESENDS and outbound.afford(len(missing)):
                self._resend(entry, missing, now)
            else:
                outbound.give_up(entry, "resend_limit")

    def _resend(self, entry: Held, missing: list[int], now: float) -> None:
        assert self._session
        data, size = entry.header + entry.packet.payload, entry.piece_size
        for sequence in missing:
            number = sequence - entry.first
            frame = FRAME.pack(number, entry.end - entry.first, sequence, self.inbound.ack)
            sealed = self._session.seal(frame + data[number * size : (number + 1) * size])
            self._context.outbox.append(Send(self.tag, sealed, 0, entry.packet.tos))
        entry.resends += 1
        entry.sent_at = now
        self._context.counters.count("resent", len(missing))

    # Changes of state

    def _activate(self, slot: Slot, now: float) -> None:
        self.keying.activate(slot)
        self._follow_keying(now)
        self.greet(now)
        if slot.peer_epoch != self._peer_epoch:
            # The neighbour has restarted: it has none of our packets or labels, and we want none of its.
            self._peer_epoch = slot.peer_epoch
            self.inbound, self.labels = (
                Inbound(self._context.counters),
                Labels(self._context.shortcuts.forget),
            )
            self._context.shortcuts.forget()
            self._peer_time = self._acked = 0
            self.liveness.is_heard = False
            unsent = self.outbound.next
            self._settle(now)
            if self.outbound.held:
                self._send_hello(now)
                self._send_anew(lambda entry: entry.first < unsent, now)

    def _follow_keying(self, now: float) -> None:
        current = self.keying.current
        self._session = current.session if current else None
        if self._session is None:
            self.liveness.keyed = False
            self._settle(now)

    def _settle(self, now: float) -> None:
        liveness = self.liveness
        was_working = liveness.down_since is None
        changed = liveness.settle(now)
        if self.condition != liveness.condition:
            self.condition = liveness.condition
            self._context.shortcuts.forget()
        working = liveness.down_since is None
        if changed:
            names = {"neighbour": self.neighbour, "ordinal": self.ordinal}
            self._context.emit("link", **names, state=liveness.state, reason=liveness.reason)
        if was_working and not working:
            self._context.counters.count("link_failures")
        if working and not was_working:
            self._waiting_since = now
            self.loss.restart()
            self.outbound.forgive()
            self.size.search(now)
            self._wake_by(now)
        if self.condition == DOWN or (was_working and not working):
            self._rescue_held(now)

    def _rescue_held(self, now: float) -> None:
        """Forward again all that is held, except what has no other way and may still get through."""
        surely = self.condition == DOWN

        def leaves(entry: Held) -> bool:
            stays = admits(self.condition, entry.packet.flags)
            return not stays and self._rescue(self, entry.packet, surely, now)

        self.outbound.release(leaves)

    def _resend_oversized(self, now: float) -> None:
        room = self.size.size - datagram.OVERHEAD
        self._send_anew(
            lambda held: min(held.piece_size, len(held.header) + len(held.packet.payload)) > room, now
        )

    def _send_anew(self, wanted: Callable[[Held], bool], now: float) -> None:
        def leaves(entry: Held) -> bool:
            if chosen := wanted(entry):
                self.send(entry.packet, now)
            return chosen

        self.outbound.release(leaves)

    # Timers

    def _wake_by(self, when: float) -> None:
        if when < self.due:
            self.due = when
            self._context.wake_by(when)

    def wake(self, now: float, blame_from: float) -> None:
        """`blame_from` is in the future after this router has itself been stalled."""
        liveness = self.liveness
        self.due = NEVER
        flags = self._watch_hellos(now, blame_from) | self._watch_acknowledgements(now, blame_from)
        if now >= self._hello_at and (now >= self._rest_until or self.condition != UP or self.outbound.held):
            self._rest_until = now + REST
            self._keep_house(now)
        if not liveness.carrier:
            self._ack_at = NEVER
        elif self._session is None:
            self._ack_at = NEVER
            self._wake_by(self.keying.wake(now, silent=False))
        elif flags or now >= min(self._hello_at, self._ack_at):
            self._send_hello(now, flags)
        if now >= self._hello_at:
            interval, phase = self._context.settings.hello_interval, self._context.phase
            self._hello_at = (math.floor(now / interval - phase + 0.01) + 1 + phase) * interval
        if liveness.down_since is None:
            if now >= self.size.due:
                self._search_size(now)
            self._wake_by(self.size.due)
        self._wake_by(min(self._hello_at, self._ack_at))

    def _watch_hellos(self, now: float, blame_from: float) -> int:
        """After a missed hello, ask for one several times before giving up: loss alone should not do it."""
        if not self.liveness.hears or now - self._heard_at < 1.5 * self._peer_interval:
            return 0
        deadline = max(self._heard_at + self._dead_interval, blame_from)
        if now >= deadline:
            self.liveness.hears = False
            self._settle(now)
            return ANSWER
        return self._probe_every(self._peer_interval / 4, deadline, now)

    def _watch_acknowledgements(self, now: float, blame_from: float) -> int:
        liveness, timeout = self.liveness, self.round_trip.timeout
        if liveness.down_since is not None:
            return 0
        if liveness.suspicion:
            return self._probe_every(timeout, NEVER, now)
        if not self.outbound.held:
            return 0
        # Piggybacked acknowledgements cannot report a gap, so an old packet is asked about too.
        overdue = min(self._waiting_since, self.outbound.held[0].sent_at + timeout) + timeout
        if now < overdue:
            self._wake_by(overdue)
            return 0
        deadline = max(self._waiting_since + 2 * timeout, blame_from)
        if now >= deadline:
            self.suspect("no acknowledgement", now)
            return ANSWER
        return self._probe_every(timeout / 2, deadline, now)

    def _probe_every(self, period: float, deadline: float, now: float) -> int:
        due = now >= self._probed_at + period
        self._wake_by(min((now if due else self._probed_at) + period, deadline))
        return ANSWER if due else 0

    def _keep_house(self, now: float) -> None:
        """What can wait for the next timed hello."""
        liveness, outbound = self.liveness, self.outbound
        down_for = 0.0 if liveness.down_since is None else now - liveness.down_since
        if self._session and liveness.carrier:
            self.keying.wake(now, silent=down_for > PATIENCE)
            self._follow_keying(now)
        if self._session and not down_for:
            self.loss.read(self._session, now)
        outbound.earn(now)
        if liveness.held_down:
            self._settle(now)
        if down_for > PATIENCE and not self._context.settings.hold:
            liveness.given_up = True
            self._settle(now)
        if outbound.held:
            if down_for > PATIENCE:
                born_before = now - min(self._dead_interval, PATIENCE) - self.round_trip.timeout
                outbound.release(
                    lambda held: held.born < born_before and self._rescue(self, held.packet, True, now)
                )
            outbound.expire(now - max(MIN_HOLD_AGE, 2 * (self._dead_interval + PATIENCE)))

    def _search_size(self, now: float) -> None:
        before = self.size.size
        for size in self.size.probes(now, 2 * self.round_trip.timeout):
            self._send_hello(now, ANSWER | SIZE_PROBE, pad_to=size)
        if self.size.size < before:
            self._resend_oversized(now)
