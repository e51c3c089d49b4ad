"""One pair of transport keys: sealing, opening and the replay window. native/session.c is its twin."""

from __future__ import annotations

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fcprouterd.protocol.counters import Drop
from fcprouterd.protocol.link.datagram import FRAME, OUTER, OVERHEAD, TRANSPORT
from fcprouterd.protocol.wire.noise import TransportKeys, nonce

REPLAY_WINDOW = 4096


class Session:
    def __init__(self, keys: TransportKeys, peer_index: int) -> None:
        self._encrypt = AESGCM(keys.send).encrypt
        self._decrypt = AESGCM(keys.receive).decrypt
        self._address = TRANSPORT << 24 | peer_index
        self.sent = 0  # the next counter
        self.expected = 0  # one past the highest counter opened
        self.opened = 0
        self._skipped: set[int] = set()

    def seal(self, frame: bytes) -> bytes:
        counter = self.sent
        self.sent = counter + 1
        return OUTER.pack(self._address, counter) + self._encrypt(nonce(counter), frame, None)

    def seal_pieces(self, packet: bytes, size: int, sequence: int, ack: int) -> bytes:
        """Cut a packet into pieces of `size` bytes, and lay their datagrams end to end."""
        pieces = -(-len(packet) // size)
        encrypt, address, outer, frame = self._encrypt, self._address, OUTER.pack, FRAME.pack
        counter = self.sent
        self.sent += pieces
        parts = []
        for number in range(pieces):
            plain = (
                frame(number, pieces, sequence + number, ack) + packet[number * size : (number + 1) * size]
            )
            parts.append(outer(address, counter + number))
            parts.append(encrypt(nonce(counter + number), plain, None))
        return b"".join(parts)

    def open(self, counter: int, datagram: bytes) -> bytes:
        """Return the frame, or raise Drop and change nothing."""
        expected = self.expected
        if counter < expected and (counter not in self._skipped or counter < expected - REPLAY_WINDOW):
            raise Drop("replayed")
        if len(datagram) < OVERHEAD:
            raise Drop("malformed_datagram")
        try:
            frame = self._decrypt(nonce(counter), datagram[OUTER.size :], None)
        except InvalidTag:
            raise Drop("not_authentic") from None
        self.opened += 1
        if counter < expected:
            self._skipped.remove(counter)
            return frame
        self.expected = counter + 1
        if counter > expected:
            self._skipped.update(range(max(expected, counter - REPLAY_WINDOW), counter))
            if len(self._skipped) > 2 * REPLAY_WINDOW:
                self._skipped = {old for old in self._skipped if old >= counter - REPLAY_WINDOW}
        return frame

    def open_following(self, frame: bytes, data: bytes, at: int, segment: int) -> list[bytes]:
        """The pieces that come next after `frame`, for as long as the datagrams from `at` are just those.

        `frame` is from the datagram before `at`. Whatever ends the run is left for `open`.
        """
        number, pieces, sequence, ack = FRAME.unpack_from(frame)
        address, _ = OUTER.unpack_from(data, at - segment)
        decrypt, outer, head, starts = self._decrypt, OUTER.pack, FRAME.pack, data.startswith
        first, offset, body = self.expected, sequence - number, FRAME.size
        following = []
        for counter in range(first, min(first + pieces - number - 1, 1 << 32)):
            if not starts(outer(address, counter), at):
                break
            try:
                frame = decrypt(nonce(counter), data[at + 8 : at + segment], None)
            except InvalidTag:
                break
            number += 1
            if len(frame) <= body or frame[:body] != head(number, pieces, offset + number, ack):
                break
            following.append(frame[body:])
            at += segment
        self.expected += len(following)
        self.opened += len(following)
        return following
