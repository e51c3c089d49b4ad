"""Handshakes, and the sessions that they give a link.

* Either end starts a handshake when it has no session, the session is old, the map names other
  keys, or the neighbour has been silent for a while.
* A handshake gives each end a *pending* session. It becomes *current*, and is sent on, only when a
  fresh transport datagram arrives under it: a replayed initiation can never get that far.
* Earlier sessions still open what was in flight, so a change of keys loses nothing.
"""

from __future__ import annotations

import hmac
import struct
from collections import deque
from typing import Final, NamedTuple

from fcprouterd.protocol.bucket import Bucket
from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.link.datagram import INITIATION, RESPONSE
from fcprouterd.protocol.link.session import Session
from fcprouterd.protocol.link.station import NEVER, Station
from fcprouterd.protocol.wire.noise import HandshakeError, Initiator, KeyPair, Responder, TransportKeys

MAC_SIZE: Final = 16
TAG_START: Final = 4
TAG_END: Final = 12
REKEY_AFTER_DATAGRAMS: Final = 1 << 28
REJECT_AFTER_DATAGRAMS: Final = (1 << 32) - (1 << 24)  # with room for what is sent between checks

FIRST_RETRY: Final = 0.1
LAST_RETRY: Final = 1.0
EAGER_RETRIES: Final = 10  # before an end that calls backs off: as long as its packets wait for the link
MAX_ATTEMPTS: Final = 6  # unanswered initiations kept, so that a round trip may outlast a retry
MAX_SESSIONS: Final = 6  # pending, and again activated
MIN_LIFETIME: Final = 600.0
ANSWER_RATE: Final = 20  # initiations a second

_PAYLOAD: Final = struct.Struct(">8sI")  # epoch, index


class Keys(NamedTuple):
    own: KeyPair
    peer: bytes

    @property
    def public(self) -> tuple[bytes, bytes]:
        return self.own.public, self.peer


class Slot:
    """What an index in a datagram points to: an unanswered initiation, then a session."""

    def __init__(self, index: int, link: bytes, keys: Keys, born: float) -> None:
        self.index = index
        self.link = link
        self.keys = keys
        self.born = born
        self.initiator: Initiator | None = None
        self.session: Session | None = None
        self.peer_epoch = b""
        self.pending = True


class Keying:
    def __init__(self, station: Station, slots: dict[int, Slot], tag: bytes, prologue: bytes) -> None:
        self._station = station
        self._slots = slots
        self._tag = tag
        self._prologue = prologue
        self._epoch = station.random_bytes(8)  # tells the neighbour that this end has lost its state
        self._allowed: list[Keys] = []
        self._attempts: list[Slot] = []
        self._pending: list[Slot] = []
        self._activated: list[Slot] = []
        self._seen: deque[bytes] = deque(maxlen=64)
        self._answers = Bucket(ANSWER_RATE, ANSWER_RATE)
        self._retry_at = -NEVER
        self._retries = 0
        self.current: Slot | None = None

    def allow(self, keys: list[Keys]) -> None:
        """Set the keys that the honoured maps give the two ends, newest first."""
        self._allowed = keys
        public = [pair.public for pair in keys]
        for slot in (*self._attempts, *self._pending, *self._activated):
            if slot.keys.public not in public:
                self._discard(slot)

    def hurry(self) -> None:
        self._retry_at, self._retries = -NEVER, 0

    def wake(self, rekey_after: float, timeout: float, silent: bool, eager: bool, now: float) -> float:
        """Expire sessions, and start a handshake if one is wanted. Return when to look again."""
        for slot in self._activated[:]:
            assert slot.session
            if (
                now - slot.born > max(MIN_LIFETIME, 3 * rekey_after)
                or slot.session.sent > REJECT_AFTER_DATAGRAMS
            ):
                self._discard(slot)
        current = self.current
        if current and current.session and not silent and current.keys.public == self._allowed[0].public:
            # The end with the greater key waits longer, so that usually only one of them starts.
            patience = rekey_after * (1 if current.keys.own.public < current.keys.peer else 1.25)
            if now - current.born < patience and current.session.sent < REKEY_AFTER_DATAGRAMS:
                self._retries = 0
                return NEVER
        if now >= self._retry_at:
            self._initiate(self._allowed[0 if current else self._retries % len(self._allowed)], now)
            doublings = min(max(self._retries - EAGER_RETRIES * eager, 0), 8)
            self._retry_at = now + max(min(FIRST_RETRY * (1 << doublings), LAST_RETRY), timeout)
            self._retries += 1
        return self._retry_at

    def answer(self, datagram: bytes, unwelcome: bool, now: float) -> bytes:
        """The response to an initiation. The MAC comes first, so a stranger cannot cause a key agreement."""
        signed, mac = datagram[:-MAC_SIZE], datagram[-MAC_SIZE:]
        keys = next((k for k in self._allowed if hmac.compare_digest(self._mac(k, signed, False), mac)), None)
        if keys is None:
            raise Drop("bad_handshake")
        if mac in self._seen:
            raise Drop("replayed")
        if unwelcome:
            raise Drop("handshake_elsewhere")
        if not self._answers.take(now):
            raise Drop("handshake_limit")
        self._seen.append(mac)
        try:
            responder = Responder(keys.own, self._prologue, signed[TAG_END:])
            if responder.peer != keys.peer or len(responder.payload) < _PAYLOAD.size:
                raise Drop("bad_handshake")
            index = self._free_index()
            message, transport = responder.respond(self._ephemeral(), _PAYLOAD.pack(self._epoch, index))
        except HandshakeError:
            raise Drop("bad_handshake") from None
        peer_index = self._establish(Slot(index, self._tag, keys, now), responder.payload, transport)
        return bytes([RESPONSE]) + peer_index.to_bytes(3) + message

    def finish(self, slot: Slot, datagram: bytes, now: float) -> Session:
        """Take a response. The caller sends a hello under the session, to activate it at the far end."""
        if slot.initiator is None:
            raise Drop("replayed")
        try:
            payload, transport = slot.initiator.finish(datagram[4:])
        except HandshakeError:
            raise Drop("bad_handshake") from None
        if len(payload) < _PAYLOAD.size:
            raise Drop("bad_handshake")
        slot.initiator = None
        self._attempts.remove(slot)
        # More sessions from the same spell of retries would push out the one that is in use.
        for other in self._attempts[:]:
            self._discard(other)
        self._retry_at = max(self._retry_at, now + 2 * (now - slot.born) + FIRST_RETRY)
        self._establish(slot, payload, transport)
        assert slot.session is not None
        return slot.session

    def activate(self, slot: Slot) -> None:
        slot.pending = False
        self._pending.remove(slot)
        for other in (*self._pending, *self._activated):
            if other.peer_epoch != slot.peer_epoch:
                self._discard(other)
        self._keep(self._activated, slot, MAX_SESSIONS)
        self.current = slot
        self._station.counts["handshakes"] += 1

    def _initiate(self, keys: Keys, now: float) -> None:
        slot = Slot(self._free_index(), self._tag, keys, now)
        payload = _PAYLOAD.pack(self._epoch, slot.index)
        try:
            slot.initiator = Initiator(keys.own, self._ephemeral(), keys.peer, self._prologue, payload)
        except HandshakeError:
            self._station.drops["bad_handshake"] += 1
            return
        self._keep(self._attempts, slot, MAX_ATTEMPTS)
        signed = bytes([INITIATION, 0, 0, 0]) + self._tag + slot.initiator.message
        self._station.send(self._tag, signed + self._mac(keys, signed, True), 0, 0)

    def _establish(self, slot: Slot, payload: bytes, transport: TransportKeys) -> int:
        slot.peer_epoch, number = _PAYLOAD.unpack_from(payload)
        peer_index: int = number & 0xFFFFFF
        slot.session = Session(transport, peer_index)
        self._keep(self._pending, slot, MAX_SESSIONS)
        return peer_index

    def _mac(self, keys: Keys, data: bytes, sending: bool) -> bytes:
        key = self._station.secrets.derive(b"fcp initiation 1", keys.own, keys.peer, sending=sending)
        return hmac.digest(key, data, "sha256")[:MAC_SIZE]

    def _ephemeral(self) -> KeyPair:
        return KeyPair(self._station.random_bytes(32))

    def _free_index(self) -> int:
        while (index := int.from_bytes(self._station.random_bytes(3))) in self._slots:
            pass
        return index

    def _keep(self, group: list[Slot], slot: Slot, most: int) -> None:
        group.append(slot)
        self._slots[slot.index] = slot
        if len(group) > most:
            self._discard(group[0])

    def _discard(self, slot: Slot) -> None:
        del self._slots[slot.index]
        for group in (self._attempts, self._pending, self._activated):
            if slot in group:
                group.remove(slot)
        if slot is self.current:
            self.current = None
