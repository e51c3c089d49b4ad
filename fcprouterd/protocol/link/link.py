"""One end of one link: it joins the parts, and speaks for them in hellos."""

from __future__ import annotations

import math
from typing import Final

from fcprouterd.protocol.link.datagram import (
    ANSWER,
    EXTENDED,
    FORM,
    HEARS,
    HELLO_START,
    HOLDING,
    LEAVING,
    MAX_GAPS,
    ORDERED,
    RETURNING,
    SEALING,
    SIZE_PROBE,
    Hello,
    decode_hello,
    gaps_within,
)
from fcprouterd.protocol.link.keying import Keying, Keys, Slot
from fcprouterd.protocol.link.liveness import DOWN, PATIENCE, RESTART, UP, YOUTH, Liveness
from fcprouterd.protocol.link.loss import LossMeter
from fcprouterd.protocol.link.owner import Owner, Terms
from fcprouterd.protocol.link.receiver import Receiver
from fcprouterd.protocol.link.rescue import SLICE, Rescue
from fcprouterd.protocol.link.roaming import Roaming
from fcprouterd.protocol.link.roundtrip import ACK_DELAY, RoundTrip
from fcprouterd.protocol.link.sender import BACKLOG_HOPS, Sender
from fcprouterd.protocol.link.session import Session
from fcprouterd.protocol.link.size import SMALLEST, Size
from fcprouterd.protocol.link.station import NEVER, Station
from fcprouterd.protocol.link.watch import FINE, OVERDUE, Watch
from fcprouterd.protocol.outputs import REPLY, Event, Origin

ACK_EVERY: Final = 512  # datagrams; bounds what the neighbour holds when timers are late
SAMPLE_EVERY: Final = 8  # a paced link needs its round trip often, but not more often than this
UNREPORTED: Final = "no acknowledgement"
LONGEST_HOLD: Final = 10.0
CHORES_EVERY: Final = 0.5  # on a link that is up


class Link:
    def __init__(
        self,
        station: Station,
        slots: dict[int, Slot],
        tag: bytes,
        prologue: bytes,
        terms: Terms,
        owner: Owner,
        now: float,
    ) -> None:
        self.tag = tag
        self.due = NEVER
        self.last_wait = NEVER  # how long a packet waits for it, once it has long been silent
        self._station = station
        self._terms = terms
        self._owner = owner
        self.keying = Keying(station, slots, tag, prologue)
        self.roaming = Roaming()
        self.loss = LossMeter()
        self.trip = RoundTrip(now)
        self.liveness = Liveness(terms.hold, now)
        self.watch = Watch(station, self.trip, terms.hello_interval, now)
        self.size = Size()
        self.sender = Sender(station, tag, terms, owner, self.trip, self.size, now)
        self.receiver = Receiver(station, owner)
        self.rescue = Rescue(station, owner, self.sender, self.liveness, now)
        self._session: Session | None = None
        self._peer_epoch = b""
        self._horizon = 0  # the furthest of our datagrams that the neighbour has reported on
        self._suspected_after = 0  # a hello later than this must be echoed to clear the suspicion
        self._closed_after = 0  # once this hello is echoed, the link takes no more packets
        self._hello_at = self._chores_at = self._greeted_at = now
        self._ack_at = NEVER
        self._unreported = self._greeted_after = 0  # datagrams received since the last hello, and sent before
        self._size_seen = 0

    # Packets

    def flush(self, now: float) -> None:
        sender, liveness = self.sender, self.liveness
        was_idle, resent = not sender.flight.bytes, sender.resent
        session = self._session if liveness.carrier else None
        sender.listed = False
        self._wake_by(sender.flush(session, self.receiver.ack, liveness.working, now))
        if was_idle and sender.flight.bytes:
            self.watch.waiting_since = now
            self._wake_by(now + self.trip.timeout)
        if sender.resent != resent:  # its echo shows whether they arrived
            self.greet(now + ACK_DELAY)
        elif (
            session is not None
            and sender.pace.window
            and sender.datagrams >= self._greeted_after + SAMPLE_EVERY
        ):
            self.greet(max(now, self._greeted_at + max(self.trip.smoothed / 8, 2 * ACK_DELAY)))

    def receive(
        self, slot: Slot, frame: tuple[int, int, int, int, bytes, int], size: int, marked: bool, now: float
    ) -> None:
        """Take what `Session.read` has opened, from datagrams that each hold `size` bytes of a packet."""
        if slot.pending:
            self._activate(slot, now)
        liveness = self.liveness
        self.watch.heard_at = now
        if not liveness.hears and liveness.carrier:
            liveness.hears = True
            self.greet(now)
            self._settle(now)
        number, pieces, sequence, word, body, taken = frame
        if not pieces:
            hello = decode_hello(HELLO_START.pack(number, sequence, word) + body)
            self._take_hello(hello, HELLO_START.size + len(body), now)
            return
        sender, receiver = self.sender, self.receiver
        if sender.flight.bytes and word & FORM != ORDERED and sender.flight.acknowledge(word & ~FORM):
            self.watch.waiting_since = now
            if not sender.extended:
                sender.buffer.release_below(word)
            if sender.is_waiting():
                sender.hurry()
        if self._is_closed():
            return
        if receiver.sender_holds:
            self._unreported += taken
            station = self._station
            urgent = station.leaving or self._unreported > ACK_EVERY
            if receiver.skips(sequence) and now >= self._greeted_at + ACK_DELAY / 2:
                urgent = True
            # A router that is behind reports less often. Its hellos tell the neighbour to allow for that.
            behind = min(2 * station.lateness, station.lag / 2) if sender.extended else 0.0
            self.greet(now if urgent else now + ACK_DELAY + behind)
        receiver.receive(number, pieces, sequence, word, body, size, marked, now)
        if receiver.has_waiters():
            self._keep_order(now)

    # What the owner says

    def set_terms(self, terms: Terms) -> None:
        self._terms = self.sender.buffer.terms = terms

    def allow(self, keys: list[Keys], now: float) -> None:
        """With no keys, the link is over, and hands back all that it has."""
        self.keying.allow(keys)
        self._chores_at = now
        self.liveness.young = self.liveness.young and bool(keys)
        self._follow_keying(now)
        self.greet(now)
        if not keys:
            self.receiver.stop_waiting(0.0, now)
            self.rescue.step(-1, now)

    def set_carrier(self, up: bool, now: float) -> None:
        if up != self.liveness.carrier:
            self.liveness.carrier = up
            self.liveness.hears = self.liveness.is_heard = False
            self._settle(now)
            self.keying.hurry()
            self.greet(now)

    def set_ceiling(self, size: int, now: float) -> bool:
        changed = self.size.limit(size, now)
        if changed:
            self.rescue.start_anew(self.size.size, now)
            self._wake_by(now)
        return changed

    def suspect(self, reason: str, now: float) -> None:
        if not self.liveness.suspicion and self.liveness.working:
            self.liveness.suspicion = reason
            self._suspected_after = self.trip.stamped
            self._station.counts["suspicions"] += 1
            self._settle(now)
            self.rescue.start(True, False, now)
            self._wake_by(now)

    def greet(self, when: float) -> None:
        """Send a hello no later than `when`."""
        if when < self._ack_at:
            self._ack_at = when
            self._wake_by(when)

    def announce(self, now: float) -> int:
        """Send a hello that asks for an answer. Return what to ask `has_heard`."""
        self._send_hello(now, ANSWER)
        if self._station.leaving and not self._closed_after:
            self._closed_after = self.trip.stamped
        return self.trip.stamped

    def has_heard(self, announcement: int) -> bool:
        return self.trip.echoed >= announcement

    def answer_handshake(self, initiation: bytes, origin: Origin | None, now: float) -> None:
        if origin is None or not self.roaming.follows:
            self._station.send(self.tag, self.keying.answer(initiation, False, now), 0, 0)
            return
        liveness = self.liveness
        heard = liveness.hears and not liveness.leaving and now - self.watch.heard_at < PATIENCE
        response = self.keying.answer(initiation, heard and origin != self.roaming.origin, now)
        self._station.outbox.append(Event(REPLY, {"data": response, "to": origin}))

    def follow(self, origin: Origin, now: float) -> None:
        """The newest hello has come from there."""
        if self.roaming.move(origin, now):
            self._owner.moved()
            self.size.search(now)
            self.greet(now)

    def finish_handshake(self, slot: Slot, response: bytes, now: float) -> None:
        self._send_hello(now, ANSWER, session=self.keying.finish(slot, response, now))

    def _is_closed(self) -> bool:
        """What a neighbour sends after it has heard that we are leaving stays with it, for our successor."""
        return self._closed_after > 0 and self.sender.extended and self.has_heard(self._closed_after)

    # Hellos

    def _send_hello(
        self, now: float, flags: int = 0, pad_to: int = 0, session: Session | None = None
    ) -> None:
        station, trip, sender, receiver = self._station, self.trip, self.sender, self.receiver
        known = session is None
        session = session or self._session
        if session is None or not self.liveness.carrier:
            return
        timed = now >= self._hello_at
        # Only plain reports may be large: the rest must get through a path that has shrunk.
        most = gaps_within(SMALLEST if timed or flags or not sender.extended else self.size.size)
        flags |= (
            EXTENDED | HEARS * self.liveness.hears | LEAVING * station.leaving | HOLDING * self._terms.hold
        )
        flags |= RETURNING * station.returning
        sent, floor, time = sender.sent(), sender.floor(), trip.stamp(now)
        interval, lag = int(self._terms.hello_interval * 1e6), int(station.lag * 1e6)
        words, numbers = self._owner.write_note()
        if known:
            horizon, gaps = receiver.report(most if sender.extended else min(most, MAX_GAPS))
            hello = Hello(
                *(flags, sent, receiver.ack, floor, horizon, time, trip.heard, trip.echo_delay(now)),
                *(interval, self._size_seen, words, gaps, numbers, receiver.passed(), lag),
                sender.backlog if sender.is_waiting() else 0,
            )
            self._ack_at, self._greeted_at, self._greeted_after = NEVER, now, sender.datagrams
            self._unreported = self._size_seen = 0
        else:
            # A new session may lead to a restarted neighbour, to which our acknowledgements would be lies.
            hello = Hello(flags, sent, 0, floor, 0, time, 0, 0, interval, 0, words, (), (), 0, lag, 0)
        if flags & ANSWER:
            self.watch.asked_at = now
        station.send(self.tag, session.seal(hello.encode().ljust(pad_to - SEALING, b"\0")), 0, 0)
        station.counts["hellos_sent" if timed else "acks_sent"] += 1

    def _take_hello(self, hello: Hello, length: int, now: float) -> None:
        flags, trip, liveness = hello.flags, self.trip, self.liveness
        if flags & SIZE_PROBE:
            self._size_seen = max(self._size_seen, min(length + SEALING, 0xFFFF))
        if flags & ANSWER:
            self.greet(now)
        if hello.size_seen:
            self.size.confirm(hello.size_seen, now)
        if hello.time <= trip.heard:
            self._owner.read_note(None, hello.labels)  # overtaken by a later one
            return
        self._owner.read_note(hello.maps, hello.labels)
        self.sender.extended, self.receiver.sender_holds = bool(flags & EXTENDED), bool(flags & HOLDING)
        self.receiver.sender_backlog = min(hello.backlog, BACKLOG_HOPS)
        self.watch.note_neighbour(hello.interval / 1e6, hello.lag / 1e6)
        if not self._is_closed():
            self.receiver.note_sender(hello.floor, hello.sent, now)

        facts = liveness.keyed, liveness.is_heard, liveness.leaving, liveness.suspicion
        if trip.hear(hello.time, hello.echo, hello.echo_delay, now):
            self.watch.waiting_since = now
            if hello.echo > self._suspected_after:
                liveness.suspicion = ""
        liveness.keyed = self._session is not None
        liveness.is_heard, liveness.leaving = bool(flags & HEARS), bool(flags & LEAVING)
        liveness.returning = liveness.leaving and bool(flags & RETURNING)
        self._take_report(hello, now)
        if facts != (liveness.keyed, liveness.is_heard, liveness.leaving, liveness.suspicion):
            self._settle(now)

    def _take_report(self, hello: Hello, now: float) -> None:
        sender = self.sender
        if hello.horizon > self._horizon:
            self._horizon, self.watch.waiting_since = hello.horizon, now
            if self.liveness.suspicion == UNREPORTED:  # the neighbour was only slow
                self.liveness.suspicion = ""
        if sender.flight.held:
            sender.flight.take_report(hello.horizon, hello.gaps, now)
            sender.buffer.release_below(hello.passed if sender.extended else hello.horizon)
            self._judge(now)
        sender.review(self.watch.lag(), now)

    def _judge(self, now: float) -> None:
        if self.sender.judge(now) and self.liveness.condition == UP:
            self.liveness.flap(now)  # an outage too short for the hellos to show
            self.liveness.hold_down(now)
            self._settle(now)
        self._wake_by(min(self.sender.flight.judge_at, self.size.due))

    # Changes of state

    def _activate(self, slot: Slot, now: float) -> None:
        self.keying.activate(slot)
        self._follow_keying(now)
        self.greet(now)
        if slot.peer_epoch != self._peer_epoch:
            # The neighbour has restarted: it has none of our packets, and we are to expect none of its.
            self._peer_epoch = slot.peer_epoch
            self.receiver.stop_waiting(0.0, now)
            self.receiver = Receiver(self._station, self._owner)
            self.trip.heard = 0
            self.sender.extended = self.liveness.is_heard = False
            self._owner.restarted()
            self.rescue.start_anew(0, now)
            self._settle(now)

    def _follow_keying(self, now: float) -> None:
        current = self.keying.current
        self._session = current.session if current else None
        if self._session is None:
            self.liveness.keyed = False
            self._settle(now)

    def _settle(self, now: float) -> None:
        liveness = self.liveness
        was_working, was = liveness.working, liveness.condition
        if not liveness.settle(now):
            return
        self._owner.changed()
        if liveness.working and not was_working:
            self.watch.waiting_since = now
            self.last_wait = NEVER
            self.loss.restart()
            self.size.search(now)
            self.sender.hurry()
        if was_working and not liveness.working:
            self._station.counts["link_failures"] += 1
        if liveness.working != was_working:
            self.sender.expect_backlog(0.0, BACKLOG_HOPS, now)
        if not liveness.working and (was_working or liveness.condition == DOWN):
            self.rescue.start(True, True, now)
        elif was == UP:
            self.rescue.start(False, False, now)
        self._wake_by(now)

    # Timers

    def _wake_by(self, when: float) -> None:
        if when < self.due:
            self.due = when
            self._station.wake_by(when)

    def wake(self, now: float) -> None:
        liveness, sender = self.liveness, self.sender
        self.due = self.watch.due = NEVER
        asks = self._doubt(now)
        if now >= self._hello_at and (now >= self._chores_at or liveness.condition != UP):
            self._chores_at = now + CHORES_EVERY
            self._do_chores(now)
        if self.rescue.is_busy():
            self.rescue.step(SLICE, now)
        if now >= sender.flight.judge_at:
            self._judge(now)
        if self.receiver.has_waiters():
            self._keep_order(now)
        if not liveness.carrier or self._session is None:
            self._ack_at = NEVER
            if liveness.carrier:
                self._wake_by(self.keying.wake(self._terms.rekey_after, 0.0, False, False, now))
        elif asks or now >= min(self._hello_at, self._ack_at):
            self._send_hello(now, ANSWER if asks else 0)
        if now >= self._hello_at:
            interval, phase = self._terms.hello_interval, self._station.phase
            self._hello_at = (math.floor(now / interval - phase + 0.01) + 1 + phase) * interval
        if liveness.working:
            if now >= self.size.due:
                self._search_size(now)
            self._wake_by(self.size.due)
        if sender.is_waiting():
            sender.hurry()
        self._wake_by(now + 1e-6 if self.rescue.is_busy() else min(self.watch.due, sender.flight.judge_at))
        self._wake_by(min(self._hello_at, self._ack_at))

    def _doubt(self, now: float) -> bool:
        """Return whether to ask the neighbour for an answer."""
        liveness, watch = self.liveness, self.watch
        watch.note_load(self.sender.buffer.packets)
        hellos = watch.check_hellos(self._terms.hold, now) if liveness.hears else FINE
        if hellos == OVERDUE:
            liveness.hears = False
            self._settle(now)
        reports, oldest = FINE, self.sender.flight.oldest()
        if liveness.working and liveness.suspicion:
            reports = watch.keep_asking(now)
        elif liveness.working and oldest is not None:
            reports = watch.check_reports(oldest.sent_at, now)
            if reports == OVERDUE and self.rescue.can_afford(now):
                self.suspect(UNREPORTED, now)
            elif reports == OVERDUE:
                reports = watch.keep_asking(now)
        return hellos != FINE or reports != FINE

    def _keep_order(self, now: float) -> None:
        """Long enough for a gap to be filled at the third try, unless nothing is coming any more."""
        patience = 3 * self.trip.timeout + self.watch.lag() + 0.02 if self.liveness.hears else 0.0
        self._wake_by(self.receiver.stop_waiting(patience, now))

    def _do_chores(self, now: float) -> None:
        """What can wait for the next timed hello."""
        liveness, session, trip = self.liveness, self._session, self.trip
        down_for = 0.0 if liveness.working else now - liveness.down_since
        if session and liveness.carrier:
            calls = self.roaming.calls and not self.roaming.follows
            # A neighbour that has restarted cannot reach a caller, and its packets wait only so long.
            missed = now - self.watch.heard_at > max(self.watch.dead_interval(), PATIENCE) / 2
            silent = (missed or down_for > 0) if calls else down_for > PATIENCE
            self.keying.wake(self._terms.rekey_after, trip.timeout, silent, calls, now)
            self._follow_keying(now)
        if not liveness.hears and self.roaming.forget(now - self.watch.heard_at):
            self._owner.moved()
        if session and liveness.working:
            self.loss.read(session, now)
        # A neighbour that restarts needs a handshake before it can answer.
        patience = RESTART if liveness.returning and self._terms.hold else PATIENCE
        overdue = down_for > (YOUTH if liveness.young else patience + 3 * trip.smoothed)
        if overdue:
            liveness.young, liveness.returning, liveness.given_up = False, False, not self._terms.hold
            self.last_wait = min(self.watch.dead_interval(), PATIENCE) + trip.timeout
        if overdue or liveness.held_down:
            self._settle(now)
        if overdue and self.sender.buffer.packets:
            self.rescue.give_up(now - self.last_wait, now)
        self.sender.buffer.expire(now - LONGEST_HOLD - 2 * self.watch.dead_interval())
        self.sender.tidy(now)

    def _search_size(self, now: float) -> None:
        before = self.size.size
        for size in self.size.probes(now, 2 * self.trip.timeout):
            self._send_hello(now, ANSWER | SIZE_PROBE, size)
        if self.size.size < before:
            self.rescue.start_anew(self.size.size, now)
